"""The sizes and speeds of drift, artefacts and hidden inputs.

In every round each gets the variance that makes the recording likeliest. So do the directions that the errors
share, as further signals. A term whose variance is 0 is not held.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from cornn_lightning.model.nuisance import KEPT, RIDGE, VARIANCE
from cornn_lightning.optim.products import linear
from cornn_lightning.solvers.latent.drift import drift_spectrum
from cornn_lightning.solvers.latent.marginal import loading_cost
from cornn_lightning.solvers.latent.preconditioner import StateCurvature
from cornn_lightning.solvers.latent.problem import Problem
from cornn_lightning.solvers.latent.spectra import fit_drift, fit_signals, shared_directions
from cornn_lightning.solvers.latent.table import KNOT_SPACING

_SLOW_BANDS = ((0.015, 0.15), (0.15, 0.6))  # radians a frame; faster artefacts are a part of the start
_NEGLIGIBLE_DRIFT = 1e-3  # of the traces' variance


class Wanted(NamedTuple):
    """What the user fixed; ``None`` is to be found from the data."""

    drift: bool | None
    artefacts: int | None
    hidden: int | None


def most_signals(given: int | None, n_neurons: int) -> int:
    """Beyond a few, what neurons share cannot be told from their coupling."""
    return min(max(n_neurons - 8, 0) // 6, 6) if given is None else min(given, n_neurons - 1)


class _Signals(NamedTuple):
    courses: Tensor
    loadings: Tensor
    prior: Tensor


def refit_terms(problem: Problem, wanted: Wanted, length: float) -> bool:
    """Move each term's prior this share of the way to its likeliest, and say whether a signal is new."""
    levels, at, snapshot = problem.levels, problem.at, problem.snapshot
    # Minus the gradient of the samples' and the steps' terms, by what is added to a trace and to a current.
    # With faint noise the former is lost in what the optimizer has left, unless the states take a Newton step.
    by_states = problem.objective.split(problem.of_courses(problem.point)[1]).states
    by_trace = problem.table.filter(by_states, StateCurvature(problem.objective, snapshot).absorbed)
    by_trace -= levels.precision * snapshot.traces.residual
    by_current = at.kind.activation_slope(snapshot.steps.activation).mul_(at.sensitivity)
    by_current *= levels.weigh_steps(snapshot.steps.error)
    before = (
        _Signals(at.artefacts, at.artefact_loadings, levels.artefact_prior),
        _Signals(at.hidden, at.hidden_loadings, levels.hidden_prior),
    )
    offers = [
        _refit_signals(problem, own, is_hidden, scores, given, length)
        for own, is_hidden, scores, given in zip(
            before, (False, True), (by_trace, by_current), wanted[1:], strict=True
        )
    ]
    blocks, is_new, has_changed = at.blocks[:3], False, False
    for name, own, (found, gain), given in zip(("artefact", "hidden"), before, offers, wanted[1:], strict=True):
        held = (gain > 0) | (given is not None) | (length < 1)
        held[len(own.prior) :] &= given is not None or length == 1
        is_new |= bool(held[len(own.prior) :].any())
        has_changed |= not held[: len(own.prior)].all()
        blocks += [found.courses[held], found.loadings[:, held]]
        setattr(levels, f"{name}_prior", found.prior[held])
    if wanted.drift is not False:
        had_drift = levels.drift_variance is not None
        _refit_drift(problem, by_trace, bool(wanted.drift), length)
        has_changed |= had_drift != (levels.drift_variance is not None)
    problem.restart(at.with_blocks(blocks), keeps_memory=not (is_new or has_changed))
    return is_new


def _refit_signals(
    problem: Problem, own: _Signals, is_hidden: bool, scores: Tensor, given: int | None, length: float
) -> tuple[_Signals, Tensor]:
    """With as many further ones as there is room for; and the log-likelihood that each gains."""
    table, bands, n, n_held = problem.table, problem.table.bands, len(scores), len(own.prior)
    if not (most := max(most_signals(given, n), n_held)):
        return own, own.prior[:, 0]
    spectra, evidence = torch.fft.rfft(scores), problem.evidence
    if room := most - n_held:
        found = [
            shared_directions(table, spectra, (table.bin * low, table.bin * high)) for low, high in _SLOW_BANDS
        ]
        directions = max(found, key=lambda entry: float(entry[1][0]))[0][:, :room]
        precision = evidence.mean(
            problem.snapshot.reach / evidence.step_noise if is_hidden else 1 / evidence.trace_noise
        )
        directions = directions / precision / (directions.square() / precision).sum(0).sqrt()
        own = own._replace(
            courses=torch.cat([own.courses, 0 * scores[: directions.shape[1]]]),
            loadings=torch.cat([own.loadings, directions], 1),
        )
    # A Newton step without the prior undoes its shrinkage.
    pair = (own.loadings[:, :0], own.loadings) if is_hidden else (own.loadings, own.loadings[:, :0])
    known = torch.stack([node.information(*pair) for node in evidence.nodes], -1)
    known = (known @ evidence.interpolation(bands.frequencies)).movedim(-1, 0)
    known.diagonal(dim1=1, dim2=2).mul_(1 + 1e-4).add_(1e-9)
    covariance, left = torch.linalg.inv(known), problem.weights.left.mean(0)
    estimate, pull = torch.fft.rfft(own.courses), (own.loadings.T + 0j) @ spectra[:, 1:]
    estimate[:, 1:] += torch.einsum("fab,bf->af", covariance[bands.band] + 0j, pull)
    # Take from each signal what those before it tell of it, so that one that only repeats them vanishes.
    weighted = estimate[:, 1:] * (covariance.diagonal(dim1=1, dim2=2).sum(1).reciprocal())[bands.band]
    products = table.ranks.total((weighted @ weighted.mH).real).double()
    mixing = torch.linalg.cholesky(products + 1e-9 * products.diagonal().diag())
    mixing = (mixing / mixing.diagonal()).to(scores)
    mixing[:n_held, :n_held] = mixing[:n_held, :n_held].tril(-1) * length + torch.eye(n_held).to(mixing)
    unmixing = mixing.inverse()
    own = own._replace(courses=unmixing @ own.courses, loadings=own.loadings @ mixing)
    estimate, covariance = (unmixing + 0j) @ estimate, unmixing @ covariance @ unmixing.T
    power = table.ranks.total(bands.mean(estimate.abs().square())) / bands.n_frames
    shape, gain = fit_signals(bands, power / left, covariance.diagonal(dim1=1, dim2=2).T, left)
    shape[:n_held] = own.prior[:, :RIDGE] ** (1 - length) * shape[:n_held] ** length
    return own._replace(prior=torch.nn.functional.pad(shape, (0, 1), value=1)), gain - loading_cost(problem)


def _refit_drift(problem: Problem, scores: Tensor, is_forced: bool, length: float) -> None:
    table, levels, evidence, bands = problem.table, problem.levels, problem.evidence, problem.table.bands
    noise, left = evidence.at(evidence.trace_noise, bands.frequencies), problem.weights.left
    size, drift = bands.power(scores).sqrt() * noise, problem.snapshot.traces.drift
    if drift is not None:  # by its steps, since its two ends do not meet
        steps = drift.diff(append=drift[:, -1:]) / (table.durations / KNOT_SPACING).sqrt().repeat_interleave(
            KNOT_SPACING
        )
        power = bands.power(steps)
        power[:, :1] += table.total(steps).square() / table.n_columns  # a trend counts as the slowest cycle
        size += (power * table.n_columns / table.length / table.ranks.size).sqrt() / bands.frequencies
    variance, smoothness = fit_drift(bands, size.square() / left, noise, left)
    if length < 1 and levels.drift_variance is not None:
        slowest = bands.frequencies[:1]
        height = drift_spectrum(slowest, variance, smoothness) / evidence.drift(slowest)
        variance, smoothness = levels.drift_variance * height**length, levels.drift_smoothness
    share = (
        drift_spectrum(bands.frequencies, variance, smoothness) @ bands.counts / bands.n_frames / table.variance.T
    ).mean()
    levels.drift_variance, levels.drift_smoothness = (
        variance if is_forced or share > _NEGLIGIBLE_DRIFT else None,
        smoothness,
    )
    problem.follow_bleaching(drift)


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
