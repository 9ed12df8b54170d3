"""A start for the joint fit: smooth the recording, and fit the network to the smoothed traces."""

import math
from dataclasses import replace

import torch
from torch import Tensor

from cornn_lightning.data.trials import Trials
from cornn_lightning.model import DynamicalModel
from cornn_lightning.model.observer import Observer
from cornn_lightning.solvers.latent import absence
from cornn_lightning.solvers.latent.first_weights import Regression
from cornn_lightning.solvers.latent.nuisance import Wanted, most_signals
from cornn_lightning.solvers.latent.problem import Problem
from cornn_lightning.solvers.latent.spectra import SHARED, noise_share, shared_directions
from cornn_lightning.solvers.latent.table import Table
from cornn_lightning.solvers.latent.unknowns import GAIN, Form, Unknowns

_RANGE_QUANTILE = 0.02
_LARGE = 2**22  # samples
_HEADROOM = 6  # deviations to the ends of tanh, for traces that do not saturate
_SAMPLED_FRAMES, _SAMPLED_FRAMES_PER_NEURON = 5000, 4
_FEWEST_BINS, _FARTHEST_MOVE, _LARGEST_BIN = 20, 0.2, 4


def undo_indicator(traces: Tensor, kept: Tensor | None) -> Tensor:
    return traces if kept is None else torch.lerp(traces.roll(1, 1), traces, 1 / (1 - kept))


def ranges(table: Table, rates: Tensor, noise: Tensor | float) -> tuple[Tensor, Tensor]:
    """Each neuron's middle and half range, less the deviation of the noise that is left in its rates."""
    some = rates[:, table.columns[:: max(len(table.columns) // 2000, 1)]]
    rank = int(_RANGE_QUANTILE * some.shape[1]) + 1
    low, high = (table.ranks.mean(some.topk(rank, largest=end).values[:, -1:]) for end in (False, True))
    half = (high - low) / 2
    half = torch.maximum(half - noise, half / 2).maximum(table.ranks.mean(some.std(1, keepdim=True)))
    return (high + low) / 2, half.clamp(min=1e-6)


def along(table: Table, loadings: Tensor, noise_variance: Tensor) -> Tensor:
    """``(signals, columns)``: the least-squares courses of signals with these loadings."""
    if not loadings.numel():
        return table.recorded[:0]
    weighted = loadings / noise_variance
    products = weighted[:, :, None] * loadings[:, None]
    grams = torch.tensordot(table.seen.expand_as(table.recorded).T, products, 1)
    return torch.linalg.solve(grams + torch.eye(grams.shape[1]).to(grams), table.recorded.T @ weighted).T


def _artefacts(table: Table, loadings: Tensor) -> tuple[Tensor, Tensor]:
    """Courses of deviation 1, and the loadings in their scale."""
    if not loadings.numel():
        return table.recorded[:0], loadings
    courses = along(table, loadings, table.mean(table.second_differences()[0].square_()).clamp(min=1e-12) / 6)
    size = table.ranks.mean(courses.square().mean(1)).sqrt()
    return courses / size[:, None], loadings * size


def _speed(table: Table, smooth: Tensor, variance: Tensor, width: float) -> float:
    """Twice the share of its spread by which a trace moves in a column, which is about alpha."""
    change = table.total((smooth.roll(-1, 1) - smooth).mul_(table.steps).square_()) / table.n_steps
    change = (change - variance / (4 * math.sqrt(math.pi) * width**3)).maximum(change / 4)  # less the noise's part
    return float((2 * (change / table.spread(smooth).clamp(min=1e-12)).sqrt()).median())


def largest_bin(trials: Trials) -> int:
    """Inputs and stimulation are known frame by frame, so bins would blur them. Short trials lose their ends."""
    is_driven = trials.n_inputs or trials.has_stimulation
    return 1 if is_driven else min(_LARGEST_BIN, trials.n_frames // (_FEWEST_BINS * len(trials)))


def bin_and_artefacts(model: DynamicalModel, trials: Trials, artefacts: int | None) -> tuple[int, Tensor]:
    """How many frames can be averaged with nothing lost, and the loadings of the fast artefacts.

    Nothing is lost if what is faster than a bin is noise, and the rates hardly move in one. Where a round takes
    seconds, the width is rounded up more readily. Artefacts are what traces share from frame to frame.
    """
    some = trials.thinned(max(_SAMPLED_FRAMES, _SAMPLED_FRAMES_PER_NEURON * trials.n_neurons))
    table = Table(some, model.measurement, model.alpha.dtype)
    directions, strengths = shared_directions(table, torch.fft.rfft(table.second_differences()[0]), (1.2, math.pi))
    loadings = directions[:, strengths > SHARED][:, : most_signals(artefacts, len(directions))]
    if largest_bin(trials) <= 1 and not loadings.numel():
        return 1, loadings
    courses, scaled = _artefacts(table, loadings)
    table = table.less(scaled @ courses)
    smooth, variance = table.smoothed(width := table.best_width())
    widest = min(width / 1.1, _FARTHEST_MOVE / max(_speed(table, smooth, variance, width), 1e-6))
    is_large = (trials.whole or trials).n_frames * trials.n_neurons >= _LARGE
    # Where tanh is straight, shared process noise looks much the same.
    is_plain = strengths[: len(courses)] > SHARED * (1 + 2 * _unboundedness(table, smooth))
    return max(min(int(widest + 0.6 * is_large), largest_bin(trials)), 1), loadings[:, is_plain]


def first_problem(
    model: DynamicalModel, table: Table, form: Form, wanted: Wanted, loadings: Tensor, may_saturate: bool
) -> Problem:
    """Bring the table and the model to the units that the ranges suggest, and start the joint fit.

    Args:
        model: Its units are changed.
        table: Likewise.
        form: The model.
        wanted: The terms that the user fixed.
        loadings: Of the fast artefacts.
        may_saturate: Whether the traces may span the range of tanh.
    """
    measurement, kind = model.measurement, model.network.kind
    courses, loadings = _artefacts(table, loadings)
    clean = table.less(loadings @ courses)
    has_drift = wanted.drift is not False
    clean = clean.less(clean.trend()) if has_drift else clean
    smooth, variance = clean.smoothed(width := clean.best_width())
    smooth = absence.recycled(table, smooth)
    share, fastest = noise_share(clean, width)
    assert isinstance(model.state_estimate, Observer)
    model.state_estimate.width.fill_(width * table.bin)
    kept = kept_by(model, table)
    if form.learns_indicator:
        # An indicator and a leak can nearly swap places, and in real recordings the indicator is the slower one.
        # So it starts as slow as the traces, up to 10 frames.
        speed = _speed(table, smooth, variance, width)
        kept = torch.full_like(variance, math.exp(-min(max(speed / 2, 0.1 * table.bin), table.bin)))
    rates = undo_indicator(smooth, kept)
    middle, half = torch.zeros_like(variance), torch.ones_like(variance)
    if form.learns_units:
        middle, half = ranges(table, rates, (variance / (2 * math.sqrt(math.pi) * width)).sqrt())
        # Where the ends are no bound, a few frames can move them far. The deviation is steadier.
        linear_half = _HEADROOM * table.spread(rates).sqrt().clamp(min=1e-6)
        half = half.lerp(linear_half, _unboundedness(table, rates) if may_saturate else 1)
        table.change_units(middle, half)
    rates = absence.regressed(table, measurement.invert((rates - middle) / half))
    regression = Regression(table, form, kind, rates, width)

    alpha = alpha_of(model, table)
    if form.learns_alpha:
        alpha = table.ranks.mean(torch.full_like(alpha, regression.best_alpha()))
    start = Unknowns.at_unit_gain(kind, regression.states, table.ranks.mean(regression.fit(alpha)[0]), alpha, kept)
    start = replace(start, artefacts=courses, artefact_loadings=loadings / half)
    # Fast fluctuations that are not plainly measurement noise start as process noise. That errs toward the plain
    # regression, from where the evidence finds its way more surely than from too much smoothing.
    noise = variance.minimum(max(min(share / 0.96, 1) ** 10, 0.01) * fastest) / half.square()
    # Drift starts large, since the weights would soon hide it from the evidence.
    drift = table.variance / table.n_columns if has_drift else None
    prior = noise.new_tensor([0.8**table.bin, 1]).repeat(len(courses), 1)
    problem = Problem(table, form, start, noise, artefact_prior=prior, drift_variance=drift)
    blur = 1 if kept is None else (1 + kept) / (1 - kept)
    driving = 3 * max(0.96 - share, 0) * fastest * ((2 - start.alpha) * blur / half).square()
    problem.levels.step_variance = problem.levels.step_variance.maximum(driving)
    return problem


def kept_by(model: DynamicalModel, table: Table) -> Tensor | None:
    """The share per column that each fitted neuron's indicator keeps."""
    measurement = model.measurement
    kept = measurement.indicators[measurement.active, None].to(model.alpha) ** table.bin
    return kept if measurement.indicator else None


def alpha_of(model: DynamicalModel, table: Table) -> Tensor:
    """The share per column that leaks from each fitted neuron."""
    return leak_over(model.alpha[model.measurement.active], table.bin)


def leak_over(alpha: Tensor, steps: float) -> Tensor:
    return alpha if steps == 1 else -torch.expm1(steps * torch.log1p(-alpha))


def follow_ranges(problem: Problem) -> None:
    """Drift widens the ranges that set the gains. Centre the gains' prior on the ranges without it."""
    table, at, levels = problem.table, problem.at, problem.levels
    if levels.drift_variance is not None and problem.form.learns_units and not _unboundedness(table, at.rates):
        levels.constant_centre = torch.zeros_like(at.constants) + levels.constant_centre
        levels.constant_centre[:, GAIN, None] = ranges(table, at.rates, 0)[1].log()


def _unboundedness(table: Table, rates: Tensor) -> Tensor:
    """0 if the traces gather at their ends, as saturating rates do, and 1 where those are no bound.

    Kurtosis less the squared skewness is 1 for two values, 1.8 for a uniform spread and 3 for a Gaussian.
    """
    scores = rates[:, table.columns] - table.mean(rates)
    scores /= scores.square().mean(1, keepdim=True).sqrt()
    tails = table.ranks.mean(((scores**4).mean(1) - (scores**3).mean(1).square()).nanmedian()).nan_to_num(3)

    return ((tails - 2) / 0.3).clamp(0, 1)
