"""The objective's curvature at a point, averaged over time: for preconditioning, and for the evidence."""

from functools import cached_property

import torch
from torch import Tensor

from cornn_lightning.optim.hessian import SharedHessian
from cornn_lightning.optim.products import linear, row_dot
from cornn_lightning.solvers.latent.objective import Objective
from cornn_lightning.solvers.latent.unknowns import GAIN, Unknowns

_SAMPLED_COLUMNS = 3000
_FREQUENCIES = 96


class Snapshot:
    """Means over time at a point, none of which depends on the noise levels.

    Attributes:
        reach: For each neuron, the mean square of a step's response to its current.
        visibility: For each neuron, the mean square of the slope from its state to its rate.
        gram: Of the regressors, per step.
        blocks: For each neuron, the Gram matrix per step of a step's responses to the neuron's three constants and
            to the scale of its weights.
        rate_blocks: The same for the responses of its rate.
    """

    def __init__(self, objective: Objective, at: Unknowns) -> None:
        table, kind, alpha = objective.table, at.kind, at.alpha
        self.at, steps, self.misfit = at, objective.step_error.steps(at), objective.misfit.residual(at)
        self.step_squares = row_dot(steps.error, steps.error)

        some = table.steps[0].nonzero().flatten()
        some = some[:: max(len(some) // _SAMPLED_COLUMNS, 1)]
        activation, states = steps.activation[:, some], at.states[:, some]
        slope, zeros = kind.activation_slope(activation), torch.zeros_like(states)
        rate_slopes = kind.scaled_rate_slopes(at.rates[:, some], states, at.offset, at.gain) or [
            zeros + 1,
            zeros,
            zeros,
        ]
        self.reach, self.visibility = at.sensitivity.square() * _mean_square(slope), _mean_square(rate_slopes[0])
        by_constants = [
            at.alpha_slope * (steps.goal[:, some] - states),
            kind.gain_power * at.sensitivity * activation,
        ]
        by_scale = at.sensitivity * slope * steps.currents[:, some]
        self.blocks = _grams([*by_constants, alpha + zeros, by_scale])
        self.rate_blocks = _grams([zeros, *rate_slopes[GAIN:], zeros])

        regressors = torch.cat([at.rates if objective.form.bias else at.rates - at.offset, table.inputs])
        regressors.mul_(table.steps)[-1] *= objective.form.bias
        self.gram = linear(regressors, regressors).double() / table.n_steps
        self.gram[-1, -1] = 1

    @cached_property
    def coupling(self) -> Tensor:
        """``[i, j]``: the mean square of the response of neuron i's step to neuron j's rate."""
        return self.reach * self.at.weights[:, : len(self.reach)].square()


def _mean_square(slope: Tensor) -> Tensor:
    """A saturated neuron's curvature is small only until it moves, so there is a floor."""
    found = slope.square().mean(1, keepdim=True)
    return found.clamp_(min=max(float(found.median()) / 3, 1e-3))


def _grams(features: list[Tensor]) -> Tensor:
    stacked = torch.stack(features, dim=1)
    return stacked @ stacked.mT / stacked.shape[2]


class Uncertainty:
    """How far the recording fixes the rates, frequency by frequency.

    The couplings count as those of a random matrix with the same mean square, for which the trace of the
    posterior covariance has a closed form (Dozier and Silverstein 2007).

    Attributes:
        followed: For each neuron, the share of its samples' freedom that goes into the rates.
        informative: The share of a change of the drive that the rates cannot absorb.
    """

    def __init__(self, objective: Objective, snapshot: Snapshot) -> None:
        table, levels, at = objective.table, objective.levels, snapshot.at
        # Slow frequencies matter most, so the grid is dense there.
        grid = (torch.arange(_FREQUENCIES, dtype=torch.float64, device=at.states.device) + 0.5) / _FREQUENCIES
        self.weights, cosine = 3 * grid**2 / _FREQUENCIES, (torch.pi * grid**3).cos()
        retained, kept = 1 - at.alpha.double(), at.kept.double()
        leak, blur = 1 + retained**2 - 2 * retained * cosine, 1 + kept**2 - 2 * kept * cosine
        precision = (levels.precision * table.seen).sum(1, keepdim=True) / len(table.columns)
        ratio = levels.step_variance * precision * snapshot.visibility * (1 - kept) ** 2 / blur
        strength = (snapshot.coupling * snapshot.visibility.T).sum(1).mean().double()
        trace = 1 / (leak + ratio + strength)
        for _ in range(20):
            trace = (trace / (leak / (1 + strength * trace) + ratio * (1 + strength * trace))).sqrt()

        self.precision, self.followed = precision, self._mean(ratio * trace)
        self.informative = float((self._mean(ratio * trace / leak) / self._mean(1 / leak)).mean()) / 2
        # Derivatives of the log-determinant of the rates' precision, per step.
        self.by_strength = self._mean(ratio * trace**2).mean() * snapshot.visibility.mean()
        self.by_alpha = self._mean(trace / (1 + strength * trace) * 2 * (cosine - retained))
        self.by_kept = self._mean(ratio * trace * (2 * (cosine - kept) / blur - 2 / (1 - kept))).sum()

    def _mean(self, values: Tensor) -> Tensor:
        return (values @ self.weights).unsqueeze(1).float()


class Preconditioner:
    """The rates along time by their banded precision, and the weights by HAPE's shared Hessian.

    A neuron's constants are solved together with the scale of its weights, which saturation makes far softer than
    the shared Hessian says.
    """

    def __init__(self, objective: Objective, snapshot: Snapshot, uncertainty: Uncertainty) -> None:
        table, levels, form, at = objective.table, objective.levels, objective.form, snapshot.at
        self.objective, variance = objective, levels.step_variance
        # What its targets' steps tell of a neuron's rate.
        downstream = (snapshot.coupling / variance).sum(0).unsqueeze(1)
        blur = table.indicator(at.kept).abs().square()
        leak = table.leak_spectrum(at.alpha)
        self.response = (
            leak / variance + snapshot.visibility * (uncertainty.precision * blur + downstream)
        ).reciprocal_()

        self.curvature, gram = table.n_steps * snapshot.reach / variance, snapshot.gram
        if history := objective.history:
            share = float(history.curvature.mean() / (history.curvature + self.curvature).mean())
            self.curvature, gram = self.curvature + history.curvature, gram.lerp(history.gram.double(), share)
        self.hessian = SharedHessian(gram, 0.0, has_bias=False, dtype=at.states.dtype, zero_diagonal=False)
        values, self.vectors = self.hessian.spectrum
        self.information = self.curvature * values
        self.gains = (self.information + levels.ridge).reciprocal_()
        # The exact step among those that leave a neuron's own weight alone is a projection along this.
        self.own = None if form.self_connections else self.gains * self.vectors[: len(variance)]

        blocks = table.n_steps * (
            snapshot.blocks / variance.unsqueeze(2)
            + snapshot.rate_blocks * (uncertainty.precision + downstream).unsqueeze(2)
        )
        diagonal = blocks.diagonal(dim1=1, dim2=2)
        diagonal[:, :3] += levels.constant_precision
        diagonal[:, 2:3] += table.n_steps * downstream * (not form.bias)
        diagonal += levels.ridge * row_dot(at.weights, at.weights) * blocks.new_tensor([1, 1, 0, 1])
        self.weights = at.weights.clone()
        scales = objective.form.learns_weights and history is None
        free = torch.cat([objective.free_constants, blocks.new_tensor([scales])])
        blocks = blocks * free.outer(free) + torch.diag_embed(1e-4 * diagonal + 1e-6)
        self.inverse_blocks = torch.linalg.inv(blocks) * free.outer(free)
        self.extra: list[tuple[Tensor, float]] = []

    def add_direction(self, point: Tensor, direction: Tensor) -> None:
        """Cover one more direction, whose curvature is measured."""
        ahead, behind = (self.objective(point + length * direction)[1] for length in (0.02, -0.02))
        curvature = float((ahead - behind) @ direction) / 0.04
        if curvature > 0:
            self.extra.append((direction, 1 / curvature))

    def _solve(self, gradient: Tensor) -> Tensor:
        """Each neuron scales the shared Hessian by its own curvature, and adds its own ridge."""
        step = (gradient @ self.vectors).mul_(self.gains)
        if self.own is None:
            return step @ self.vectors.T
        normals = self.vectors[: len(step)]
        step = (
            step.addcmul_(row_dot(step, normals) / row_dot(self.own, normals), self.own, value=-1) @ self.vectors.T
        )
        step.diagonal().zero_()
        return step

    def __call__(self, gradient: Tensor) -> Tensor:
        by = self.objective.split(gradient)
        extra = [inverse * float(direction @ gradient) for direction, inverse in self.extra]
        joint = (self.inverse_blocks @ torch.cat([by.constants, row_dot(by.weights, self.weights)], 1)[..., None])[
            ..., 0
        ]
        self.objective.table.filter(by.states, self.response, out=by.states)
        if self.objective.form.learns_weights:
            by.weights.copy_(self._solve(by.weights).addcmul_(joint[:, 3:], self.weights))
        by.constants.copy_(joint[:, :3])
        by.indicator.zero_()
        for (direction, _), length in zip(self.extra, extra, strict=True):
            gradient.add_(direction, alpha=length)
        return gradient
