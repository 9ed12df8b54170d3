"""The objective of the joint fit, and the noise levels and priors that lower it.

``F = -log p(recording | constants, levels)``, with the rates, the drift, the shared signals and the weights
integrated out by Laplace's method. That is their joint density at its mode, plus half the log-determinant of its
Hessian. By a variance, ``F`` is least at MacKay's ratio: its sum of squares over its degrees of freedom.
"""

import math

import torch
from torch import Tensor

from cornn_lightning.optim.factorisations import eigh
from cornn_lightning.optim.products import rough_linear, row_dot
from cornn_lightning.solvers.latent import light
from cornn_lightning.solvers.latent.evidence import Evidence
from cornn_lightning.solvers.latent.problem import LEAST_VARIANCE, Problem
from cornn_lightning.solvers.latent.unknowns import POOLED

_LARGEST_CHANGE = 2.5  # of a variance in one round; the rates must keep up with it
_EARLIER_STEPS = 100  # for so many a history's noise levels count at most: they include its weights' errors
_POOLING = 30  # the steps for which the population's process noise counts in a neuron's
_LEAST_PRIOR = 0.1  # wider weights would only saturate tanh, or make up for an alpha that tends to 0
_FAINT = 0.15  # of the errors
_LEAST_SPREAD = 0.05  # of the pooled constants


def free_energy(problem: Problem) -> float:
    """``F`` for each sample, after ``linearize``. Constant terms are left out."""
    table, levels, at, snapshot = problem.table, problem.levels, problem.at, problem.snapshot
    evidence, error, variance = problem.evidence, snapshot.steps.error, levels.step_variance
    mode = problem.objective.misfit.cost(snapshot.traces) + row_dot(levels.weigh_steps(error), error).sum() / 2
    for courses, prior in ((at.artefacts, levels.artefact_prior), (at.hidden, levels.hidden_prior)):
        mode += problem.objective.signals.roughness(courses, prior).sum() / 2
    noise = table.n_seen / table.n_columns * problem.noise_variance.log() + variance.log()
    weights = problem.ridge * row_dot(at.weights[:, :-1], at.weights[:, :-1])
    weights = weights.sum() + levels.overdispersion * (problem.weights.information / problem.ridge).log1p().sum()
    pooling = _POOLING * (variance.log().sum() + len(variance) * variance.reciprocal().mean().log())
    constants = levels.deviation(at.constants).square() @ levels.constant_precision
    constants = constants.sum() + (problem.constant_information / levels.constant_precision[POOLED]).log1p().sum()
    volume = table.n_steps * (evidence.log_determinant + noise.double().sum())
    doubled = volume + weights + pooling + constants + _correlation_cost(problem)
    total = float(table.ranks.total(mode) + doubled / 2) + at.loadings.shape[1] * loading_cost(problem)
    return total / (table.n_steps * len(variance))


def loading_cost(problem: Problem) -> float:
    """What integrating out one signal's loadings adds to ``F``, which is about the most that chance gains."""
    return 3 * len(problem.at.weights) * problem.levels.overdispersion


def estimate_levels(problem: Problem, length: float = 1.0, with_correlation: bool = False) -> None:
    """Move the levels this share of the way to MacKay's ratios, after ``linearize``."""
    table, levels, evidence, weights = problem.table, problem.levels, problem.evidence, problem.weights
    residual, error = problem.snapshot.traces.residual, problem.snapshot.steps.error
    variance = levels.step_variance
    length *= max(problem.share, table.n_steps / (table.n_steps + _EARLIER_STEPS))

    def moved(level: Tensor, ratio: Tensor) -> Tensor:
        return (level * ratio.clamp(1 / _LARGEST_CHANGE, _LARGEST_CHANGE**2) ** length).clamp(min=LEAST_VARIANCE)

    def left_of(share: Tensor) -> Tensor:
        """The mean of a noise's share of the errors, less what the weights take up."""
        in_bands = evidence.at(share, table.bands.frequencies) * table.bands.counts
        return evidence.mean(share) * row_dot(in_bands, weights.left) / in_bands.sum(1, keepdim=True)

    scores = levels.weigh_steps(error)
    squares = table.ranks.total(row_dot(scores, error))
    dof = table.n_steps * left_of(evidence.shown * evidence.step_dof / evidence.mean(evidence.shown))
    if with_correlation and table.n_steps > len(scores):
        _estimate_correlation(problem, scores.mul_(variance.sqrt()), length)
    common = squares.sum() / dof.sum() / (variance * variance.reciprocal().mean())
    power = (evidence.mean(evidence.shown) / evidence.mean(evidence.shown.square())).clamp(1, 2)
    levels.step_variance = moved(variance, of_steps := ((squares + _POOLING * common) / (dof + _POOLING)) ** power)

    squares = table.ranks.total(row_dot(residual * levels.precision, residual))
    seen = table.n_seen / table.n_columns
    share = (seen - evidence.sample_dof).maximum(1e-3 * seen)
    dof = table.n_steps * left_of(evidence.in_samples * share / evidence.mean(evidence.in_samples))
    # Where the rates fit most of the samples, the plain update creeps.
    before, ratio = problem.noise_variance, (squares / dof) ** (seen / share).clamp(max=2)
    ratio = ratio.where(share > _FAINT * seen, _of_faint_noise(evidence, table.n_steps, squares / dof, of_steps))
    problem.noise_variance = moved(before, ratio).maximum(problem.least_noise)
    levels.precision = levels.precision * (before / problem.noise_variance)

    size = max(float(row_dot(problem.at.weights[:, :-1], problem.at.weights[:, :-1]).mean()), 1e-12)
    prior = min(max(levels.overdispersion * max(weights.directions, 1e-3) / size, _LEAST_PRIOR), 1e8)
    problem.prior *= (prior / problem.prior) ** length
    known, precision = problem.constant_information, levels.constant_precision[POOLED]
    spread = levels.deviation(problem.at.constants)[:, POOLED].square().sum(0)
    spread = spread / (known / (known + precision)).sum(0).clamp(min=1e-3)
    spread = spread.clamp(_LEAST_SPREAD**2, 1)
    levels.constant_precision[POOLED] = precision / (precision * spread) ** length
    if table.light is not None and problem.history is None:  # the gains of a history are pooled already
        light.pool_gains(problem.at, levels, problem.light_curvature())


def _of_faint_noise(evidence: Evidence, n_steps: int, ratio: Tensor, of_steps: Tensor) -> Tensor:
    """Fisher scoring, given the process noise's factor. A faint noise's ``ratio`` is near 1 however wrong."""
    share = evidence.in_samples
    gradient = evidence.mean(share) * (ratio - 1) - evidence.mean(share * (1 - share)) * (of_steps - 1)
    return 1 + gradient / (evidence.mean(share.square()) + 2 / n_steps)


def _correlation_error(problem: Problem) -> tuple[Tensor, Tensor, Tensor]:
    """The axes of the inverse correlation of the process noise, and a step's information on each pair of them."""
    evidence, inverse = problem.evidence, problem.levels.inverse_correlation
    inverse = torch.eye(len(evidence.shown)).to(evidence.shown) if inverse is None else inverse
    values, vectors = eigh(inverse)
    # With one spectrum of noise for all, the information is diagonal along those axes.
    noise = (1 / evidence.shown - 1 / inverse.diagonal().unsqueeze(1)).clamp(min=0).median(0).values
    shown = 1 / (1 / values.unsqueeze(1) + noise)
    return values, vectors, shown * evidence.weights @ shown.T


def _correlation_cost(problem: Problem) -> Tensor | float:
    """Twice the prior under which :func:`_estimate_correlation` shrinks."""
    if (inverse := problem.levels.inverse_correlation) is None:
        return 0.0
    variance = (1 / _correlation_error(problem)[2]).mean() / problem.table.n_steps
    limit = 4 * math.log(len(inverse) + 1)
    z = inverse.inverse().fill_diagonal_(0).abs() / variance.sqrt()
    return (z * ((z.square() + 4 * limit).sqrt() - z) / 4 + limit * (z / (2 * limit**0.5)).asinh()).sum()


def _estimate_correlation(problem: Problem, scores: Tensor, length: float) -> None:
    """A step of Fisher scoring, and then Breiman's garrote, which takes entries within their error to 0."""
    evidence, levels, n = problem.evidence, problem.levels, len(scores)
    deviation = evidence.step_precision.diagonal().sqrt()
    gram = problem.table.ranks.total(rough_linear(scores, scores))
    gradient = _correlation(gram) * deviation.outer(deviation) - evidence.step_precision
    values, vectors, information = _correlation_error(problem)
    root = vectors * values.rsqrt()
    # Taken relative to the matrix and limited, the step keeps the matrix positive.
    sizes, axes = eigh(vectors.T @ gradient @ vectors / information * values.outer(values).sqrt())
    estimate = _correlation(root @ (axes * (1 + sizes.clamp(-0.6, 1.5))) @ axes.T @ root.T)
    limit = 4 * math.log(n + 1) * (1 / information).mean() / problem.table.n_steps
    estimate = (estimate * (1 - limit / estimate.square()).clamp(min=0)).nan_to_num().fill_diagonal_(1)
    if length < 1 and levels.inverse_correlation is not None:
        estimate = (root @ root.T).lerp(estimate, length)
    levels.inverse_correlation = None
    if estimate.count_nonzero() > n:
        values, vectors = eigh(estimate)
        levels.inverse_correlation = _correlation(vectors * values.clamp(min=0.1) @ vectors.T).inverse()


def _correlation(covariance: Tensor) -> Tensor:
    deviation = covariance.diagonal().sqrt().clamp(min=1e-15)
    return covariance / deviation.outer(deviation)
