"""Which of drift, artefacts and hidden inputs a recording has, how many, and how fast they are.

A term is added when what the fit leaves over shows it, and dropped when it no longer earns its likelihood.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from cornn_lightning.model.nuisance import KEPT, RIDGE, VARIANCE
from cornn_lightning.optim.products import linear
from cornn_lightning.solvers.latent.drift import drift_spectrum
from cornn_lightning.solvers.latent.problem import Problem
from cornn_lightning.solvers.latent.spectra import (
    SHARED,
    Bands,
    fit_drift,
    largest_drift,
    refit_signals,
    shared_directions,
)

_SLOW_BANDS = ((0.015, 0.15), (0.15, 0.6))  # radians a frame; faster artefacts are found before the start
_LEAST_DRIFT, _SMALLEST_DRIFT = 3.0, 1e-3  # log-likelihood for each neuron, and share of the variance
_FAINT, _IN_STEPS, _IN_SATURATION = 1.3, 1.45, 6.0


class Wanted(NamedTuple):
    """What the user fixed; ``None`` is to be found from the data."""

    drift: bool | None
    artefacts: int | None
    hidden: int | None


def most_signals(given: int | None, n_neurons: int) -> int:
    """Beyond a few, what neurons share cannot be told from their coupling."""
    return min(max(n_neurons - 8, 0) // 6, 6) if given is None else min(given, n_neurons - 1)


def add_signals(problem: Problem, wanted: Wanted, completes: bool) -> bool:
    """Add the slow signals that the traces' residuals share, and say whether there were any.

    If it ``completes`` a count that was given, it takes the leading directions however weak they are.
    """
    table, levels, at, snapshot = problem.table, problem.levels, problem.at, problem.snapshot
    n, residual = len(at.weights), snapshot.traces.residual
    artefacts, hidden = (
        most_signals(given, n) - len(present)
        for given, present in zip(wanted[1:], (at.artefacts, at.hidden), strict=True)
    )
    if max(artefacts, hidden) <= 0:
        return False
    spectra, bands = torch.fft.rfft(residual), [(table.bin * low, table.bin * high) for low, high in _SLOW_BANDS]
    found = [(*shared_directions(table, spectra, band), band) for band in bands]
    directions, strengths, band = max(found, key=lambda entry: float(entry[1][0]))
    # Once one input is beyond doubt, weaker ones are tried as well.
    is_shared = strengths[0] > ((SHARED + _FAINT) / 2 if len(at.hidden) else SHARED)
    if not (is_shared or (completes and any(wanted[1:]))):
        return False
    scores = levels.weigh_steps(snapshot.steps.error)
    inputs, in_steps = shared_directions(table, torch.fft.rfft(scores), band)
    # Where the rates follow the samples, the network itself correlates the residuals, and the steps must agree.
    is_shared &= in_steps[0] > _IN_STEPS or bool(problem.evidence.step_freedom.mean() < 0.5)
    count = int((strengths > _FAINT).sum() * is_shared)
    if count and (hidden <= 0 or _shows_in_saturation(problem, scores, directions[:, 0], band) > _IN_SATURATION):
        artefacts, hidden = min(artefacts, 1), 0  # the steps echo one artefact in several directions
    elif count:
        artefacts, hidden = 0, min(hidden, count)
    else:
        artefacts, hidden = (
            room * (completes and given is not None)
            for room, given in zip((artefacts, hidden), wanted[1:], strict=True)
        )
    if max(artefacts, hidden) <= 0:
        return False

    loadings = directions[:, :artefacts]
    loadings = loadings * (25 / (loadings.square() / problem.noise_variance).sum(0)).sqrt()
    inputs = inputs[:, :hidden] * levels.step_variance / snapshot.reach.sqrt()
    inputs = inputs * (25 / (inputs.square() * snapshot.reach / levels.step_variance).sum(0)).sqrt()
    prior = loadings.new_tensor([0.9**table.bin, 1, 1])
    levels.artefact_prior = torch.cat([levels.artefact_prior, prior.expand(artefacts, 3)])
    levels.hidden_prior = torch.cat([levels.hidden_prior, prior.expand(hidden, 3)])
    rows = [torch.cat([at.artefacts, 0 * at.states[:artefacts]]), torch.cat([at.hidden, 0 * at.states[:hidden]])]
    columns = [torch.cat([at.artefact_loadings, loadings], 1), torch.cat([at.hidden_loadings, inputs], 1)]
    problem.restart(at.with_blocks([*at.blocks[:3], rows[0], columns[0], rows[1], columns[1]]))
    problem.settle_rates(3)
    return True


def _shows_in_saturation(problem: Problem, scores: Tensor, direction: Tensor, band: tuple[float, float]) -> float:
    """A signal's power in the steps of saturated neurons, which no input can move, over that in the others."""
    table, snapshot, residual = problem.table, problem.snapshot, problem.snapshot.traces.residual
    inside = (table.frequencies > band[0]) & (table.frequencies <= band[1])
    course = table.filter((direction / table.spread(residual)[:, 0])[None] @ residual, inside.to(residual))
    courses = torch.nn.functional.normalize(torch.cat([course, course.roll(1, 1) - course.roll(-1, 1)])).T
    slope, total = snapshot.at.kind.activation_slope(snapshot.steps.activation), table.ranks.total
    saturated, responsive = (
        (total((scores * weight) @ courses).square() / (total(weight.square() @ courses.square()) + 1e-3)).sum()
        for weight in ((1 - slope).square(), slope)
    )
    return float(saturated / responsive)


def refit_terms(problem: Problem, wanted: Wanted, may_drop: bool) -> bool:
    """Set each term's prior from the evidence, and say whether a term came or went.

    Signals that are new, or have only just been found on these frames, must not be dropped yet.
    """
    table, levels, at, evidence = problem.table, problem.levels, problem.at, problem.evidence
    bands = Bands(table)
    trace_noise, step_noise = (
        evidence.at(part, bands.frequencies) for part in (evidence.trace_noise, evidence.step_noise)
    )
    has_changed = wanted.drift is not False and _refit_drift(problem, bands, trace_noise, bool(wanted.drift))
    kept = [torch.ones(len(signals), dtype=torch.bool) for signals in (at.artefacts, at.hidden)]
    if len(at.artefacts):
        gain = _refit(
            problem, bands, at.artefacts, at.artefact_loadings, levels.artefact_prior, 1 / trace_noise, 0.0
        )
        kept[0] = (gain > len(at.weights)) | (wanted.artefacts is not None)
    if len(at.hidden):
        # The weights can mimic any input that can be read from the rates.
        mimicked = bands.power((at.rates - table.mean(at.rates)) * table.steps).sum(0) / problem.prior
        precision = problem.snapshot.reach / step_noise
        gain = _refit(problem, bands, at.hidden, at.hidden_loadings, levels.hidden_prior, precision, mimicked)
        kept[1] = (gain > len(at.weights)) | (wanted.hidden is not None)
    if not may_drop or (kept[0].all() and kept[1].all()):
        return has_changed
    levels.artefact_prior, levels.hidden_prior = levels.artefact_prior[kept[0]], levels.hidden_prior[kept[1]]
    shared = [
        at.artefacts[kept[0]],
        at.artefact_loadings[:, kept[0]],
        at.hidden[kept[1]],
        at.hidden_loadings[:, kept[1]],
    ]
    problem.restart(at.with_blocks(at.blocks[:3] + shared))
    return True


def _refit(
    problem: Problem,
    bands: Bands,
    signals: Tensor,
    loadings: Tensor,
    prior: Tensor,
    precision: Tensor,
    mimicked: Tensor | float,
) -> Tensor:
    """Update ``prior`` in place, and give the log-likelihood that each signal gains."""
    known, sizes = torch.einsum("nf,na,nb->fab", precision, loadings, loadings), loadings.square().sum(0) + 1e-12
    known.diagonal(dim1=1, dim2=2).mul_(1 + 1e-4).add_(1e-9)
    # Each signal shows only where the others cannot stand in for it.
    noise = torch.linalg.inv(known).diagonal(dim1=1, dim2=2).T + mimicked / sizes[:, None]
    prior[:, :RIDGE], gain = refit_signals(bands, signals, prior, noise)
    prior[:, RIDGE] = problem.table.ranks.total(problem.objective.signals.roughness(signals, prior)) / sizes
    return gain


def _refit_drift(problem: Problem, bands: Bands, noise: Tensor, is_forced: bool) -> bool:
    levels, traces, had_drift = problem.levels, problem.snapshot.traces, problem.levels.drift_variance
    total = (
        noise
        if had_drift is None
        else noise + drift_spectrum(bands.frequencies, had_drift, levels.drift_smoothness)
    )
    variance, levels.drift_smoothness, gain = fit_drift(
        bands, bands.power(traces.residual * levels.precision) * total.square(), noise
    )
    table, slowest, spread = problem.table, problem.table.frequencies[1], problem.table.variance
    variance = variance.minimum(largest_drift(table, levels.drift_smoothness))
    size = drift_spectrum(slowest, variance, levels.drift_smoothness) * slowest / torch.pi
    share = ((size if traces.drift is None else table.spread(traces.drift)) / spread).mean()
    matters = share > (_SMALLEST_DRIFT if gain > _LEAST_DRIFT else 20 * _SMALLEST_DRIFT)
    levels.drift_drops += had_drift is not None and not matters
    levels.drift_variance = variance if is_forced or (matters and levels.drift_drops < 2) else None
    problem.follow_bleaching(traces.drift)
    return (had_drift is None) != (levels.drift_variance is None)


def reassign_inputs(problem: Problem) -> None:
    """``h + c r`` with ``W - U c`` gives the same currents, so descent is slow there. Take the best ``c``."""
    table, at, prior = problem.table, problem.at, problem.levels.hidden_prior
    if not len(prior):
        return
    mean = table.mean(at.rates) if problem.form.bias else at.offset
    rates, kept, recurrent = at.rates - mean, prior[:, KEPT].median(), at.weights[:, : len(at.weights)]
    innovations = (rates.roll(-1, 1) - kept * rates).mul_(table.steps)
    gram = table.ranks.total(linear(innovations, innovations)).double()
    for signal, loadings, own in zip(at.hidden, at.hidden_loadings.T, prior, strict=True):
        ridge = problem.prior * own[VARIANCE] * (1 - own[KEPT] ** 2)
        gradient = (
            table.ranks.total(innovations @ (signal.roll(-1) - kept * signal)) - ridge * loadings @ recurrent
        )
        hessian = gram + (ridge * loadings.square().sum() + 1e-6 * gram.diagonal().mean()) * torch.eye(
            len(gram)
        ).to(gram)
        readout = -torch.linalg.solve(hessian, gradient.double()).to(rates)
        signal += readout @ rates
        recurrent -= loadings.outer(readout)
        at.weights[:, -1] += problem.form.bias * loadings * (readout @ mean)
    recurrent.diagonal().mul_(problem.form.self_connections)
