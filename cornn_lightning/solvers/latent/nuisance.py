"""The sizes and speeds of drift, artefacts and hidden inputs.

In every round each gets the variance that makes the recording likeliest. In the first few, so do the directions
that the errors share, as further signals. A term whose variance is 0 is not held.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from cornn_lightning.model.nuisance import KEPT, VARIANCE
from cornn_lightning.optim.descent import Descent
from cornn_lightning.optim.products import linear
from cornn_lightning.solvers.latent.drift import drift_spectrum
from cornn_lightning.solvers.latent.marginal import loading_cost
from cornn_lightning.solvers.latent.preconditioner import StateCurvature
from cornn_lightning.solvers.latent.problem import Problem
from cornn_lightning.solvers.latent.spectra import SHARED, fit_drift, fit_signals, shared_directions
from cornn_lightning.solvers.latent.table import KNOT_SPACING, Table

_BANDS = ((0.015, 0.15), (0.15, 0.6))  # radians a frame; faster artefacts are a part of the start
_UNFITTED = 2.5  # an offer gains so many times more once its loadings have been fitted
_NEGLIGIBLE_DRIFT = 1e-3  # of the traces' variance


class Wanted(NamedTuple):
    """What the user fixed; ``None`` is to be found from the data."""

    drift: bool | None
    artefacts: int | None
    hidden: int | None


def most_signals(given: int | None, n_neurons: int) -> int:
    """Beyond a few, what neurons share cannot be told from their coupling."""
    return min(max(n_neurons - 8, 0) // 6, 6) if given is None else min(given, n_neurons - 1)


def refit_terms(problem: Problem, wanted: Wanted, length: float, may_offer: bool) -> bool:
    """Move each prior this share of the way to its likeliest, and say whether a signal is new."""
    levels, at, snapshot, terms = problem.levels, problem.at, problem.snapshot, problem.terms
    # Minus the gradient by what is added to a trace, and to a current. Under faint noise the former is lost in
    # what the optimizer has left, unless the states take a Newton step.
    by_states = problem.objective.split(problem.of_courses(problem.point)[1]).states
    by_trace = problem.table.filter(by_states, StateCurvature(problem.objective, snapshot).absorbed)
    by_trace -= levels.precision * snapshot.traces.residual
    by_current = at.kind.activation_slope(snapshot.steps.activation) * at.sensitivity
    by_current *= levels.weigh_steps(snapshot.steps.error)
    # What one neuron's own spectrum lacks would gain too, so signals are offered only while errors are shared.
    is_open = may_offer and None in wanted[1:] and length == 1
    in_traces, in_currents = (_Scores(problem.table, scores) for scores in (by_trace, by_current))
    offers = is_open and bool(in_traces.shared[1][0] > SHARED)
    *artefacts, levels.artefact_prior, new_artefacts = _refit(problem, in_traces, wanted.artefacts, offers, length)
    *hidden, levels.hidden_prior, new_inputs = _refit(problem, in_currents, wanted.hidden, offers, length, True)
    if wanted.drift is not False:
        _refit_drift(problem, by_trace, bool(wanted.drift), length)
    problem.restart(at.with_blocks([*at.blocks[:3], *artefacts, *hidden]))
    if (is_new := new_artefacts or new_inputs) or problem.terms != terms:
        problem.descent = Descent()
    return is_new


@dataclass
class _Scores:
    table: Table
    values: Tensor

    @cached_property
    def spectra(self) -> Tensor:
        return torch.fft.rfft(self.values)

    @cached_property
    def shared(self) -> tuple[Tensor, Tensor]:
        """The directions of the band in which most is shared, with their strengths."""
        bands = ((self.table.bin * low, self.table.bin * high) for low, high in _BANDS)
        return max(
            (shared_directions(self.table, self.spectra, band) for band in bands), key=lambda two: two[1][0]
        )


def _refit(
    problem: Problem, scores: _Scores, given: int | None, offers: bool, length: float, is_hidden: bool = False
) -> tuple[Tensor, Tensor, Tensor, bool]:
    """The courses, the loadings and the priors of one kind of signal, and whether any is new."""
    table, bands, evidence, levels = problem.table, problem.table.bands, problem.evidence, problem.levels
    courses, loadings = problem.at.blocks[5:] if is_hidden else problem.at.blocks[3:5]
    prior, count = levels.hidden_prior if is_hidden else levels.artefact_prior, len(courses)
    if (room := most_signals(given, len(loadings)) - count) > 0 and (offers or given):
        directions = scores.shared[0][:, :room]
        noise = evidence.step_noise / problem.snapshot.reach if is_hidden else evidence.trace_noise
        offered = directions / evidence.mean(1 / noise)
        loadings = torch.cat([loadings, offered / (offered * directions).sum(0).sqrt()], 1)
        courses = torch.cat([courses, 0 * scores.values[: offered.shape[1]]])
    if not len(courses):
        return courses, loadings, prior, False
    spectra = scores.spectra
    # A Newton step without the prior undoes its shrinkage.
    pair = (loadings[:, :0], loadings) if is_hidden else (loadings, loadings[:, :0])
    known = torch.tensordot(evidence.interpolation(bands.frequencies).T, evidence.linearized.information(*pair), 1)
    known.diagonal(dim1=1, dim2=2).mul_(1 + 1e-4).add_(1e-9)
    covariance, estimate, left = torch.linalg.inv(known), torch.fft.rfft(courses), problem.weights.left.mean(0)
    estimate[:, 1:] += torch.einsum("fab,bf->af", covariance[bands.band] + 0j, (loadings.T + 0j) @ spectra[:, 1:])
    # Take from each signal what those before it tell of it, so that one that only repeats them vanishes.
    weighted = estimate[:, 1:] / covariance.diagonal(dim1=1, dim2=2).sum(1)[bands.band]
    products = table.ranks.total((weighted @ weighted.mH).real).double()
    mixing = torch.linalg.cholesky(products + 1e-9 * products.diagonal().diag())
    mixing = (length * mixing / mixing.diagonal()).fill_diagonal_(1).to(loadings)
    unmixing = mixing.inverse()
    power = table.ranks.total(bands.mean(((unmixing + 0j) @ estimate).abs().square())) / bands.n_frames
    noise = (unmixing @ covariance @ unmixing.T).diagonal(dim1=1, dim2=2).T
    likeliest, gain = fit_signals(bands, power / left, noise, left)
    likeliest[:count] = prior ** (1 - length) * likeliest[:count] ** length
    # Where tanh is straight, the weights can do much of what a new signal does, and either might end up with it.
    gain[count:] *= _UNFITTED * (1.05 - problem.snapshot.linearity)
    held = (gain > loading_cost(problem)) | (given is not None) | (length < 1)
    return (unmixing @ courses)[held], (loadings @ mixing)[:, held], likeliest[held], bool(held[count:].any())


def _refit_drift(problem: Problem, scores: Tensor, is_forced: bool, length: float) -> None:
    table, levels, evidence, bands = problem.table, problem.levels, problem.evidence, problem.table.bands
    noise, left = evidence.at(evidence.trace_noise, bands.frequencies), problem.weights.left
    size, drift = bands.power(scores).sqrt() * noise, problem.snapshot.traces.drift
    if drift is not None:  # by its steps, since its two ends do not meet
        stretch = (table.durations / KNOT_SPACING).repeat_interleave(KNOT_SPACING)
        power = bands.power(steps := drift.diff(append=drift[:, -1:]) / stretch.sqrt())
        power[:, :1] += table.total(steps).square() / table.n_columns  # a trend counts as the slowest cycle
        size += (power * table.n_columns / table.length / table.ranks.size).sqrt() / bands.frequencies
    variance, smoothness = fit_drift(bands, size.square() / left, noise, left)
    if length < 1 and levels.drift_variance is not None:
        slowest = bands.frequencies[:1]
        height = drift_spectrum(slowest, variance, smoothness) / evidence.drift(slowest)
        variance, smoothness = levels.drift_variance * height**length, levels.drift_smoothness
    spread = drift_spectrum(bands.frequencies, variance, smoothness) @ bands.counts / bands.n_frames
    is_held = is_forced or (spread / table.variance[:, 0]).mean() > _NEGLIGIBLE_DRIFT
    levels.drift_variance, levels.drift_smoothness = variance if is_held else None, smoothness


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
        gradient = table.ranks.total(innovations @ (signal.roll(-1) - kept * signal))
        hessian = gram.clone()
        hessian.diagonal().add_(ridge * loadings.square().sum() + 1e-6 * gram.diagonal().mean())
        readout = torch.linalg.solve(hessian, (ridge * loadings @ recurrent - gradient).double()).to(rates)
        signal += readout @ rates
        recurrent -= loadings.outer(readout)
        at.weights[:, -1] += problem.form.bias * loadings * (readout @ mean)
    recurrent.diagonal().mul_(problem.form.self_connections)
