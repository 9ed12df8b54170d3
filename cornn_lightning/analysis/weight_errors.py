"""How much the weights would vary from one recording to another like it."""

from collections.abc import Iterator

import torch
from torch import Tensor

from cornn_lightning.data.trials import Trials
from cornn_lightning.model import DynamicalModel
from cornn_lightning.solvers.linearization import linearize, n_blocks


class WeightErrors:
    """The weights' response to the noise in a recording, with one Hessian for all neurons, as in HAPE.

    Attributes:
        information: ``(neurons, axes)``: each neuron's curvature along the Hessian's axes, without the ridge.
    """

    def __init__(self, model: DynamicalModel, trials: Trials) -> None:
        self.fit, self.n = linearize(model, trials), model.n_neurons
        self.information, self.vectors = self._spectrum(self.fit.gram)
        self.ridge = self.fit.ridge[:, None].float() + 1e-30
        self.gains = 1 / (self.information + self.ridge)
        self.set_by_data = self.information * self.gains
        # Residuals are smaller than the noise by what the fit has taken from them.
        inflation = (1 - self.set_by_data.sum(1) / self.fit.freedom).clamp(min=0.1) ** -0.5
        self.scores, self.x = self.fit.scores.float() * inflation, self.fit.x.float() @ self.vectors
        self.weight = model.network.linear.weight.detach().cpu().float()
        self.spread = (self.weight.square().sum(1) / self.set_by_data.sum(1).clamp(min=1)).unsqueeze(1)
        self.n_blocks = n_blocks(len(self.x))

    def _spectrum(self, gram: Tensor) -> tuple[Tensor, Tensor]:
        values, vectors = torch.linalg.eigh(gram.double())
        return (self.fit.curvature[:, None] * values.clamp(min=0)).float(), vectors.float()

    def standard_errors(self) -> Tensor:
        """From sums over blocks of time, which may be correlated within, and from what the ridge holds back."""
        count = self.n_blocks
        blocks = zip(self.scores.tensor_split(count), self.x.tensor_split(count), strict=True)
        # Along the Hessian's own axes the errors are nearly independent, and one product serves a block.
        variance = sum(((scores.T @ x) * self.gains).square() for scores, x in blocks) * count / max(count - 1, 1)
        held_back = self.spread * (1 - self.set_by_data).square()
        return ((variance + held_back) @ self.vectors[: self.n].T.square()).sqrt()

    def persistence(self) -> float:
        """By how many standard errors the residuals' autocorrelation over three lags exceeds white noise's.

        Fitting ``k`` directions to ``T`` steps of white noise leaves it between ``-0.75 k / T`` and ``-k / T``.
        """
        products = sum((self.scores[lag:] * self.scores[:-lag]).sum(0) for lag in (1, 2, 3))
        excess = products / (3 * self.scores.square().sum(0)) + 0.75 * self.set_by_data.sum(1) / self.fit.freedom
        excess = excess[excess.isfinite()]
        return float(excess.sum() / (excess.square().sum() + 1e-30).sqrt())

    def halves(self) -> list[Tensor]:
        """The recurrent weights that ``Trials.halves`` would give, each by a Newton step with its own Hessian."""
        _, trial = self.fit.trial.unique_consecutive(return_inverse=True)
        is_second = trial % 2 > 0 if trial[-1] >= 3 else torch.arange(len(trial)) >= len(trial) / 2
        x, scores, found = self.fit.x.float(), self.fit.scores.float(), []
        # In a joint model the Hessian is less than the rates' Gram matrix. A half has the same share of both.
        to_hessian = (_power(x.T @ x, -0.5) @ _power(self.fit.gram, 0.5)).float()
        for half in (~is_second, is_second):
            share, part = half.float().mean(), x[half] @ to_hessian
            information, vectors = self._spectrum(part.T @ part)
            # The gradient of all the data balances the ridge.
            gradient = scores.T @ (x * (half.float() - share)[:, None]) - (1 - share) * self.ridge * self.weight
            found.append(
                (self.weight + (gradient @ vectors / (information + self.ridge)) @ vectors.T)[:, : self.n]
            )
        return found

    def without(self, sources: list[list[int]], count: int, seed: int) -> Iterator[Iterator[Tensor]]:
        """For each set of sources, ``count`` draws of the weights that a fit finds from them if none exist.

        The other weights are fitted again without them, and drawn from their posterior. The fit to such a network
        spreads some of them onto these sources, and adds noise, which is the residuals' with random signs.
        """
        generator = torch.Generator().manual_seed(seed)
        block = torch.arange(len(self.x)) * self.n_blocks // len(self.x)
        signs = torch.randint(2, (count, self.n_blocks), generator=generator) * 2.0 - 1
        noises = [self.scores.T @ (self.x * row[block, None]) for row in signs]
        gradient = ((self.weight @ self.vectors) / self.gains) @ self.vectors.T

        def draws(absent: list[int]) -> Iterator[Tensor]:
            rest = torch.ones(len(self.vectors), dtype=torch.bool).index_fill_(0, torch.tensor(absent), False)
            information, vectors = self._spectrum(self.fit.gram[rest][:, rest])
            gains, turn = 1 / (information + self.ridge), vectors.T @ self.vectors[rest]
            mean, deviation = (gradient[:, rest] @ vectors) * gains, (self.spread * self.ridge * gains).sqrt()
            for noise in noises:
                true = (mean + deviation * torch.randn(mean.shape, generator=generator)) @ turn
                yield (true * self.set_by_data + noise * self.gains) @ self.vectors[absent].T

        return map(draws, sources)


def _power(gram: Tensor, exponent: float) -> Tensor:
    values, vectors = torch.linalg.eigh(gram.double())
    return vectors * values.clamp(min=1e-6 * values[-1] + 1e-30) ** exponent @ vectors.T
