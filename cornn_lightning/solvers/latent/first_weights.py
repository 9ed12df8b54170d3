"""The paper's regression on smoothed traces, from which the joint fit starts."""

import torch
from torch import Tensor
from torch.nn import Parameter

from cornn_lightning.model.leak import Dynamics
from cornn_lightning.optim import HAPE, ZeroDiagonal
from cornn_lightning.solvers.latent.table import Table
from cornn_lightning.solvers.latent.unknowns import Form
from cornn_lightning.solvers.search import search

_SMOOTHING_BIAS = 1.3  # smoothed traces look slower than the rates are
_TRIED_NEURONS, _FRAMES_PER_WEIGHT = 24, 8
_ALPHAS = (1e-3, 0.95)


def to_states(rates: Tensor, kind: Dynamics) -> Tensor:
    return kind.to_state(kind.reachable(rates, 0.97))


class Regression:
    """It takes some of the frames, since smoothing makes their neighbours redundant."""

    def __init__(self, table: Table, form: Form, kind: Dynamics, rates: Tensor, width: float) -> None:
        self.form, self.kind, self.states = form, kind, to_states(rates, kind)
        steps = table.steps[0].nonzero().flatten()
        spacing = min(round(1.5 * width), len(steps) // (_FRAMES_PER_WEIGHT * len(rates)))
        steps = steps[:: max(spacing, len(steps) // (4 * _FRAMES_PER_WEIGHT * len(rates) + 4000), 1)]
        self.now = self.states[:, steps].T.contiguous()
        self.change = self.states[:, steps + 1].T - self.now
        # A rate that was filled in is a regression on the others, and says nothing of its own weights.
        self.absent = (
            None if table.present is None or kind.is_linear_in_weights else table.present[:, steps].T == 0
        )
        self.x = torch.cat(
            [rates[:, steps].lerp(rates[:, steps + 1], table.lead), table.inputs[:-1, steps]]
        ).T.contiguous()
        self.l2 = 8e-3 * float(self.x[:, : len(rates)].var(0).mean().clamp(min=1e-6))
        self._gram: Tensor | None = None

    def fit(self, alpha: Tensor | float, n_targets: int | None = None) -> tuple[Tensor, Tensor]:
        """The first neurons' weights, with the bias last, and the mean squared errors of their steps."""
        form, x, now = self.form, self.x, self.now[:, :n_targets]
        target = now + self.change[:, :n_targets] / alpha
        weight, bias = Parameter(x.new_zeros(target.shape[1], x.shape[1])), Parameter(x.new_zeros(target.shape[1]))
        constraints = None if form.self_connections else ZeroDiagonal()
        optimizer = HAPE([weight, bias] if form.bias else [weight], self.l2, loss="l2", constraints=constraints)
        optimizer.checks_targets = False
        optimizer.initialize([(x, target)], covariance=self._gram)  # the L2 loss starts from the linear fit
        if self.absent is not None:
            target = target.masked_fill(self.absent[:, :n_targets], torch.nan)
        self._gram, prepared = optimizer.hessian.covariance, optimizer.prepare(x, target)
        while not (self.kind.is_linear_in_weights or optimizer.converged or optimizer.status.iterations >= 10):
            optimizer.zero_grad()
            optimizer.accumulate(prepared)
            optimizer.step()
        error = self.kind.activation(torch.addmm(bias.detach(), x, weight.detach().T)).sub_(target)
        error.mul_(alpha).mul_(self.kind.rate_slope(now))
        return torch.cat([weight, bias[:, None]], 1).detach(), error.square_().nan_to_num_().mean(0)

    def best_alpha(self) -> float:
        """One alpha for all neurons, tried on a few of them."""
        # A network that keeps itself going moves by about half of alpha times its spread in a frame.
        guess = float((2 * self.change.std(0) / self.now.std(0).clamp(min=1e-6)).median())
        if self.kind.is_linear_in_weights:  # the other neurons can then stand in for any leak
            return min(max(guess, _ALPHAS[0]), _ALPHAS[1])

        def cost(alpha: float) -> float:
            return float(self.fit(alpha, _TRIED_NEURONS)[1].add(1e-30).log().mean())

        # Drift and hidden input look like a slow leak, which the guess is less prone to.
        return min(max(_SMOOTHING_BIAS * search(cost, guess, 1.5, _ALPHAS), guess / 2), _ALPHAS[1])
