"""A start for the joint fit: smooth the recording, and fit the network to the smoothed traces."""

import math

import torch
from torch import Tensor
from torch.nn import Parameter

from cornn_lightning.model import DynamicalModel
from cornn_lightning.model.leak import Dynamics
from cornn_lightning.model.observer import Observer
from cornn_lightning.optim import HAPE, ZeroDiagonal
from cornn_lightning.solvers.latent.problem import Problem
from cornn_lightning.solvers.latent.table import Table
from cornn_lightning.solvers.latent.unknowns import Form, Unknowns
from cornn_lightning.solvers.search import search

_RANGE_QUANTILE = 0.02
_SAMPLED_FRAMES = 4000
_L2 = 4e-3
_SMOOTHING_BIAS = 1.3  # smoothed traces look slower than the rates are
_ITERATIONS, _TRIED_NEURONS = 10, 24
_ALPHAS, _DECAYS = (1e-3, 0.95), (0.3, 200.0)
_FRAMES_PER_WEIGHT = 8


def smooth_rates(table: Table, width: float, kept: float, is_normalized: bool = True) -> tuple[Tensor, Tensor]:
    """The smoothed recording with the sensor undone, and each neuron's noise variance."""
    smooth, variance = table.smoothed(width)
    smooth = table.measurement.invert(smooth) if is_normalized else smooth
    return (torch.lerp(smooth.roll(1, 1), smooth, 1 / (1 - kept)) if kept else smooth), variance


def ranges(table: Table, rates: Tensor, noise_variance: Tensor, width: float) -> tuple[Tensor, Tensor]:
    """Each neuron's middle and half range, less what the noise that is left adds to them."""
    some = rates[:, table.columns[:: max(len(table.columns) // _SAMPLED_FRAMES, 1)]]
    rank = int(_RANGE_QUANTILE * some.shape[1]) + 1
    low, high = (some.topk(rank, largest=end, sorted=True).values[:, -1:] for end in (False, True))
    half, left = (high - low) / 2, (noise_variance / (2 * math.sqrt(math.pi) * width)).sqrt()
    return (high + low) / 2, torch.maximum(half - left, half / 2).maximum(some.std(1, keepdim=True)).clamp(
        min=1e-6
    )


def to_states(rates: Tensor, kind: Dynamics) -> Tensor:
    return kind.to_state(kind.reachable(rates, 0.97))


class Regression:
    """The paper's regression on some of the smoothed frames. Smoothing makes their neighbours redundant."""

    def __init__(self, table: Table, form: Form, kind: Dynamics, rates: Tensor, width: float) -> None:
        self.form, self.kind, self.states = form, kind, to_states(rates, kind)
        steps = table.steps[0].nonzero().flatten()
        spacing = min(round(1.5 * width), len(steps) // (_FRAMES_PER_WEIGHT * len(rates)))
        steps = steps[:: max(spacing, len(steps) // (4 * _FRAMES_PER_WEIGHT * len(rates) + _SAMPLED_FRAMES), 1)]
        self.now = self.states[:, steps].T.contiguous()
        self.change = self.states[:, steps + 1].T - self.now
        self.x = torch.cat([rates[:, steps], table.inputs[:-1, steps]]).T.contiguous()
        self._gram: Tensor | None = None

    def fit(self, alpha: Tensor | float, n_targets: int | None = None) -> tuple[Tensor, Tensor]:
        """The first neurons' weights, with the bias last, and the mean squares of their steps' errors."""
        form, x = self.form, self.x
        target = self.now[:, :n_targets] + self.change[:, :n_targets] / alpha
        weight, bias = Parameter(x.new_zeros(target.shape[1], x.shape[1])), Parameter(x.new_zeros(target.shape[1]))
        constraints = None if form.self_connections else ZeroDiagonal()
        optimizer = HAPE([weight, bias] if form.bias else [weight], _L2, loss="l2", constraints=constraints)
        optimizer.initialize([(x, target)], covariance=self._gram)
        self._gram, prepared = optimizer.hessian.covariance, optimizer.prepare(x, target)
        for _ in range(
            0 if self.kind.is_linear_in_weights else _ITERATIONS
        ):  # the L2 loss starts from the linear fit
            optimizer.zero_grad()
            optimizer.accumulate(prepared)
            optimizer.step()
            if optimizer.converged:
                break
        error = self.kind.activation(torch.addmm(bias.detach(), x, weight.detach().T)).sub_(target).mul_(alpha)
        return torch.cat([weight, bias[:, None]], 1).detach(), error.square_().mean(0)

    def best_alpha(self) -> tuple[float, Tensor]:
        """One alpha for all neurons, tried on a few of them, and their errors near it."""
        errors: dict[float, Tensor] = {}

        def cost(alpha: float) -> float:
            errors[alpha] = self.fit(alpha, _TRIED_NEURONS)[1]
            return float(errors[alpha].add(1e-30).log().mean())

        # A network that keeps itself going moves by about half of alpha times its spread in a frame.
        guess = float((2 * self.change.std(0) / self.now.std(0).clamp(min=1e-6)).median())
        if self.kind.is_linear_in_weights:  # the other neurons can then stand in for any leak
            alpha = min(max(guess, _ALPHAS[0]), _ALPHAS[1])
            return alpha, self.fit(alpha, _TRIED_NEURONS)[1]
        alpha = search(cost, guess, 1.5, _ALPHAS)
        nearest = min(errors, key=lambda tried: abs(math.log(tried / alpha)))
        return min(_SMOOTHING_BIAS * alpha, _ALPHAS[1]), errors[nearest]


def _likeliest_indicator(table: Table, form: Form, kind: Dynamics, width: float) -> float:
    """The share kept per frame at which the network predicts the smoothed trace best."""

    def cost(decay: float) -> float:
        kept = math.exp(-1 / decay)
        rates, variance = smooth_rates(table, width, kept, is_normalized=False)
        middle, half = ranges(table, rates, variance, width)
        errors = Regression(table, form, kind, (rates - middle) / half, width).best_alpha()[1]
        return float((errors * ((1 - kept) * half[: len(errors), 0]).square() + 1e-30).log().mean())

    return math.exp(-1 / search(cost, 2 * width, 2.0, _DECAYS))


def first_problem(model: DynamicalModel, table: Table, form: Form, headroom: float) -> Problem:
    """Bring the table and the model to the units that the ranges suggest, and start the joint fit."""
    measurement, active, width = model.measurement, model.measurement.active, table.best_width()
    kind = model.network.kind
    kept = (
        _likeliest_indicator(table, form, kind, width) if form.learns_indicator else float(measurement.indicator)
    )
    rates, variance = smooth_rates(table, width, kept, is_normalized=False)
    assert isinstance(model.state_estimate, Observer)
    model.state_estimate.width.fill_(width)
    if form.learns_units:
        middle, half = ranges(table, rates, variance, width)
        center, scale = (units[active, None].to(half) for units in (measurement.center, measurement.scale))
        if _are_rates(center + scale * middle, scale * half):
            middle, half = -center / scale, 1 / scale
        else:
            half = headroom * half
        table.change_units(middle, half)
        measurement.center[active] += measurement.scale[active] * middle[:, 0]
        measurement.scale[active] *= half[:, 0]
        rates, variance = rates.sub_(middle).div_(half), variance / half.square()
    regression = Regression(table, form, kind, measurement.invert(rates), width)
    alpha = rates.new_full((len(rates),), regression.best_alpha()[0]) if form.learns_alpha else model.alpha[active]
    start = Unknowns.at_unit_gain(kind, regression.states, regression.fit(alpha)[0], alpha, kept)
    return Problem(table, form, start, variance)


def _are_rates(middle: Tensor, half: Tensor) -> bool:
    """Whether the user's units are those of tanh already: many neurons come up to -1 or 1, and none goes beyond.

    Neurons that never saturate then keep their true gain, which their range would not show.
    """
    reach = middle.abs() + half
    return bool((middle - half).min() < -0.7 and reach.quantile(0.98) < 1.1 and reach.quantile(0.8) > 0.9)
