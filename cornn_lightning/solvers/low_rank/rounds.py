"""Variational EM. A round regresses on the belief and then improves it, and is undone if the bound falls."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from cornn_lightning.model.inference import beliefs
from cornn_lightning.model.inference.beliefs import Pace
from cornn_lightning.model.inference.chain import Links, Marginals
from cornn_lightning.model.inference.expansion import expand
from cornn_lightning.model.inference.frames import Frames
from cornn_lightning.model.inference.tuning import Parts
from cornn_lightning.solvers.low_rank import neurons, priors, transition, trial_noise
from cornn_lightning.solvers.low_rank.neurons import Anchor, Quadratic
from cornn_lightning.solvers.low_rank.summary import Summary, carried_over
from cornn_lightning.solvers.rounds import backtrack

NEGLIGIBLE = 1e-5
"""A change of the bound, in nats for each sample. Whitening the state moves the priors by less than this."""
_WHITE_ROUNDS = 2  # what the first guess misses is not yet each neuron's own noise


class Options(NamedTuple):
    """What is given, and what is left to the fit. ``alpha`` and ``l2`` are ``None`` unless they are given."""

    alpha: float | None
    slowest_alpha: float
    l2: float | None
    fits_range: bool
    fits_drift: bool
    is_nonnegative: bool


@dataclass
class Progress:
    """Where a run stands, apart from the model's own parameters.

    Attributes:
        belief: That from which the parameters were fitted.
        goal: The improved one.
        bound: The evidence lower bound of ``belief``, with the parameters integrated out.
        length: The share of a full step that the next round tries.
        summary: What these frames, and any earlier ones, say of the parameters.
    """

    belief: Marginals
    goal: Marginals
    anchor: Anchor
    ridge: float = 1.0
    pace: Pace | None = None
    bound: float = -math.inf
    length: float = 1.0
    rounds: int = 0
    is_warm: bool = False
    summary: Summary | None = None


class Rounds:
    """Fits the parts, in place, to these frames; in an update, also to the summary of ``earlier`` ones."""

    def __init__(
        self, parts: Parts, frames: Frames, options: Options, progress: Progress, earlier: Summary | None = None
    ) -> None:
        self.parts, self.frames, self.options, self.progress, self.earlier = (
            parts,
            frames,
            options,
            progress,
            earlier,
        )
        self.reach = priors.light_reach(parts, frames)
        self.n_samples = sum(
            float(group.seen.expand_as(group.samples).sum(0).double().sum()) for group in frames.groups
        )

    def advance(self) -> float:
        """One round; returns the bound's gain for each sample, which is 0 if every step would lower it."""
        at, saved = self.progress, [tensor.clone() for tensor in self.parts.tensors()]

        def undo() -> None:
            for tensor, before in zip(self.parts.tensors(), saved, strict=True):
                tensor.copy_(before)

        gain, length = backtrack(self._attempt, at.length, undo)
        # A bound that falls a little is a sign that the steps swing about the optimum.
        at.length = length if gain is None else min(1.5 * length, 1) if gain > 0 else length / 2
        return gain or 0.0

    def _attempt(self, length: float) -> float | None:
        at, self.progress.length = self.progress, length
        belief = beliefs.between(at.belief, at.goal, length)
        belief = self._whitened(belief) if self.earlier is None else belief
        links, bound, summary = self._regress(belief)
        is_better = bound > at.bound - NEGLIGIBLE * self.n_samples
        if not (step := is_better and beliefs.improved(self.parts, self.frames, belief, links, at.pace)):
            return None
        gain, at.bound, at.rounds = (bound - at.bound) / self.n_samples, bound, at.rounds + 1
        at.belief, (at.goal, at.pace), at.summary, at.ridge = belief, step, summary, summary.ridge
        return gain

    def _whitened(self, belief: Marginals) -> Marginals:
        """The same model and belief, for a state of mean 0 and covariance 1."""
        network, rank = self.parts.network, self.parts.network.rank
        assert belief.lagged is not None
        mean = belief.mean[:, :rank].mean(0)
        centred = belief.mean[:, :rank] - mean
        sizes, axes = torch.linalg.eigh(
            centred.T @ centred / len(centred) + belief.covariance[:, :rank, :rank].mean(0)
        )
        turn = axes / sizes.sqrt() @ axes.T
        network.baseline.add_(network.loadings @ mean.to(network.dtype))
        network.loadings.copy_(network.loadings.double() @ turn.inverse())
        network.process_noise.copy_(turn @ network.process_noise @ turn)
        copies = belief.mean.shape[1] // rank
        whole = torch.block_diag(*[turn] * copies)
        covariance, lagged = ((part.mT @ whole).mT @ whole for part in (belief.covariance, belief.lagged))
        entropy = belief.entropy + len(centred) * float(turn.logdet()) * copies
        return Marginals((belief.mean - mean.repeat(copies)) @ whole, covariance, lagged, entropy)

    def _regress(self, belief: Marginals) -> tuple[Links, float, Summary]:
        """Fit the parameters to the belief, and expand the density around it."""
        parts, frames, options, earlier = self.parts, self.frames, self.options, self.earlier
        tuning, noise, squares, cost = self._fit_neurons(belief)
        basis = transition.feature_basis(parts, frames, belief) if earlier is None else earlier.basis
        design = transition.design(parts, frames, belief, basis)
        products, starts = transition.moments(parts, frames, belief, design)
        if earlier is not None:
            before = carried_over(earlier, parts, frames, belief)
            products, starts = products + before, starts + earlier.starts
        imagined = transition.off_manifold(parts, basis)
        solution = transition.solve(
            products, imagined, design, parts.network.process_noise, self.progress.ridge, *options[:3]
        )
        transition.assign(parts, basis, solution, starts)
        if earlier is None:
            cost += trial_noise.fit(parts.network, frames, belief, design, solution)

        size = parts.network.rank + 1
        links, bound = expand(parts, frames, belief, tuning.precision[:, :size, :size].inverse())
        transition.add_weight_cost(links, parts, frames, design, solution)
        if earlier is not None:
            cost += transition.energy(before, solution)
        summary = Summary(tuning, noise, squares, basis, products, starts, solution.ridge, solution.directions)
        return links, bound - cost - solution.penalty, summary

    def _fit_neurons(self, belief: Marginals) -> tuple[Quadratic, Quadratic, Tensor, float]:
        """Their posteriors, their sums of squares, and what their priors take from the bound."""
        parts, at, options, earlier = self.parts, self.progress, self.options, self.earlier
        found = neurons.scores(parts, self.frames, belief, at.anchor, centres_noise=earlier is None)
        tuning = neurons.tuning_of(parts, at.anchor)
        if earlier is None:
            variance = torch.zeros_like(tuning)
            for _ in range(3):
                prior = priors.tuning_prior(parts, tuning, variance, self.reach, options.fits_range)
                variance = (found.tuning_information + prior.precision).inverse().diagonal(dim1=1, dim2=2)
            own_prior = priors.noise_prior(parts, options.fits_drift)
        else:
            prior, own_prior = earlier.tuning, earlier.noise
        weight = parts.own_noise.weight.to(torch.float64, copy=True)
        step = neurons.noise_step(parts, found, own_prior) * (at.rounds >= _WHITE_ROUNDS or at.is_warm)
        squares = neurons.set_noise(parts, found, at.length * step, None if earlier is None else earlier.squares)
        lowest = -at.anchor.floor / at.anchor.span if options.is_nonnegative else None
        tuning = tuning + at.length * neurons.tuning_step(parts, tuning, found, prior, lowest)
        neurons.set_tuning(parts, at.anchor, tuning)
        posteriors = (
            Quadratic(tuning, found.tuning_information + prior.precision),
            Quadratic(weight + at.length * step, found.noise_information + own_prior.precision),
        )
        cost = sum(after.occam_cost(before) for after, before in zip(posteriors, (prior, own_prior), strict=True))
        return *posteriors, squares, cost
