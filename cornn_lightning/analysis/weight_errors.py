"""How much the weights would vary from one recording to another like it."""

from collections.abc import Iterator
from functools import cached_property

import torch
from torch import Tensor

from cornn_lightning.data.folds import spread_sample
from cornn_lightning.data.trials import Trials
from cornn_lightning.model import DynamicalModel
from cornn_lightning.optim.products import linear
from cornn_lightning.solvers.linearization import linearize, n_blocks, spectrum

_OPERATIONS, _FEWEST_OWN = 2**34, 4
_FOLDS = 10


class WeightErrors:
    """The weights' response to the noise in a recording, with one Hessian for all neurons, as in HAPE.

    Args:
        model: As it was fitted.
        trials: What it was fitted to.

    Attributes:
        information: ``(targets, axes)``: each neuron's curvature along the Hessian's axes, without the ridge.
    """

    def __init__(self, model: DynamicalModel, trials: Trials) -> None:
        self.fit = fit = linearize(model, trials)
        self.n, self.n_blocks = model.n_neurons, n_blocks(len(fit.x))
        self.values, self.vectors = fit.values.float(), fit.vectors.float()
        self.information = self.fit.curvature[:, None].float() * self.values
        self.ridge = self.fit.ridge[:, None].float() + 1e-30
        self.gains = 1 / (self.information + self.ridge)
        self.set_by_data = self.information * self.gains
        # Residuals are smaller than the noise by what the fit has taken from them.
        inflation = (1 - self.set_by_data.sum(1) / fit.dof).clamp(min=0.1) ** -0.5
        self.scores, self.x = self.fit.scores.float() * inflation, fit.x.float()
        self.weight = model.layer.weight.detach().float()
        self.spread = (self.weight.square().sum(1) / self.set_by_data.sum(1).clamp(min=1)).unsqueeze(1)

    @torch.no_grad()
    def _block_gradients(self) -> Iterator[Tensor]:
        """``(targets, axes)`` for each block of time. The blocks may be correlated within."""
        count, is_few = self.n_blocks, len(self.gains) * self.n_blocks < len(self.x)
        x = self.x if is_few else linear(self.x, self.vectors.T)
        for scores, part in zip(self.scores.tensor_split(count), x.tensor_split(count), strict=True):
            yield scores.T @ part @ self.vectors if is_few else linear(scores.T, part.T)

    @cached_property
    def noise(self) -> Tensor:
        """``(targets, axes)``: the weights' variance. Along these axes the errors are nearly independent."""
        squares = torch.zeros_like(self.gains)
        for gradient in self._block_gradients():
            squares.addcmul_(gradient, gradient)
        return squares * self.gains.square() * self.n_blocks / max(self.n_blocks - 1, 1)

    def standard_errors(self) -> Tensor:
        """From the noise, and from what the ridge holds back."""
        held_back = self.spread * (1 - self.set_by_data).square()
        return ((self.noise + held_back) @ self.vectors[: self.n].T.square()).sqrt()

    def own_standard_errors(self) -> Tensor:
        """The same with each neuron's own Hessian, which lacks the frames in which that neuron is saturated.

        Under the adaptive loss, a frame's curvature is the variance of its score. As many neurons as can be
        afforded get theirs, and the others' errors grow by the same factor.
        """
        errors, squares = self.standard_errors(), self.scores.square().sum(0)
        some = spread_sample(squares > 0, max(_OPERATIONS // (self.x.numel() * self.x.shape[1]), _FEWEST_OWN))
        shared = errors[some]
        for neuron in some.tolist():
            weighted = self.x * self.scores[:, neuron, None]
            values, vectors = spectrum(linear(weighted.T, weighted.T))
            gains = 1 / (values * (self.fit.curvature[neuron] / squares[neuron]).float() + self.ridge[neuron])
            variances = (values + self.spread[neuron] * self.ridge[neuron].square()) * gains.square()
            errors[neuron] = (vectors[: self.n].square() @ variances).sqrt()
        others = torch.ones_like(squares).index_fill_(0, some, 0).bool()
        errors[others] *= (errors[some] / shared).square().nanmean().sqrt()
        return errors

    def signal_share(self, n_axes: int) -> float:
        """``r^2`` between the fitted and the true weights.

        Along an axis a fitted weight is ``w = h w_true + noise``, where ``h`` is the share that the data set. So
        ``r^2 = mean(h)^2 var(w_true) / mean(w^2)``. The true weights' variance is measured where ``h`` is large,
        and not taken from the ridge, which may be off. Whatever else the weights hold then counts as error.
        Only the last ``n_axes`` axes have a regressor.
        """
        parts = self.set_by_data, (self.weight @ self.vectors).square(), self.noise
        shares, squares, noise = (part[:, -n_axes:].double() for part in parts)
        squares_seen, noise_seen = (shares**2 * squares).sum(1), (shares**2 * noise).sum(1)
        # A neuron with a few wild errors must not cancel the others' signal.
        variance = (squares_seen - noise_seen.minimum(2 * squares_seen)).sum() / (shares**4).sum()
        signal = (shares.square().mean() * variance / squares.mean()).nan_to_num().clamp(0, 1)
        return float((signal * shares.mean() ** 2 / shares.square().mean()).nan_to_num())

    def persistence(self) -> float:
        """By how many standard errors the residuals' autocorrelation over three lags exceeds white noise's.

        Fitting ``k`` directions to ``T`` steps of white noise leaves it between ``-0.75 k / T`` and ``-k / T``.
        """
        products = sum((self.scores[lag:] * self.scores[:-lag]).sum(0) for lag in (1, 2, 3))
        excess = products / (3 * self.scores.square().sum(0)) + 0.75 * self.set_by_data.sum(1) / self.fit.dof
        excess = excess[excess.isfinite()]
        return float(excess.sum() / (excess.square().sum() + 1e-30).sqrt())

    @torch.no_grad()
    def held_out_gains(self, sources: list[list[int]]) -> Tensor:
        """``(blocks, targets, sets)``: how much each set of sources lowers the loss in each block of time.

        The weights are fitted with and without the set to the other folds, by a Newton step with those folds'
        own Hessian. Weights that hold only noise or a little bias raise the loss.
        """
        # In a joint model the Hessian is less than the rates' Gram matrix. Each block has the same share of both.
        x = linear(self.x, self.vectors.T)
        x = linear(x * (self.values / x.square().sum(0).clamp(min=1e-12)).sqrt(), self.vectors)
        curvature, total = self.fit.curvature[:, None].float(), linear(x.T, x.T)
        scores, gains = self.fit.scores.float(), []
        # At the optimum the gradient balances the ridge. The blocks share any rest.
        rest = (scores.T @ self.x - self.ridge * self.weight) / self.n_blocks
        blocks = list(zip(*(part.tensor_split(self.n_blocks) for part in (scores, self.x, x)), strict=True))
        for fold in torch.arange(self.n_blocks).tensor_split(min(_FOLDS, self.n_blocks)):
            held_out = [(score.T @ rates - rest, part) for score, rates, part in (blocks[at] for at in fold)]
            gram = total - sum(part.T @ part for _, part in held_out)
            moments = self.ridge * self.weight + curvature * (self.weight @ gram) - sum(g for g, _ in held_out)
            losses = []
            for absent in ([], *sources):
                kept = torch.ones(len(gram), dtype=torch.bool)
                kept[absent] = False
                kept = kept.nonzero()[:, 0].to(gram.device)
                values, vectors = spectrum(gram[kept][:, kept])
                step = -self.weight
                step[:, kept] += (moments[:, kept] @ vectors / (curvature * values + self.ridge)) @ vectors.T
                changes = [(curvature * (step @ part.T @ part) / 2 - g) * step for g, part in held_out]
                losses.append(torch.stack(changes).sum(2))
            gains.append(torch.stack(losses[1:], dim=2) - losses[0].unsqueeze(2))
        return torch.cat(gains)
