"""The rounds of the joint fit. Each reads the model, revises the levels, takes steps, and writes the model."""

import math
from dataclasses import InitVar, dataclass, replace
from typing import Any

from torch import Tensor

from cornn_lightning.data.recording import Session
from cornn_lightning.model import DynamicalModel
from cornn_lightning.optim.admm import ProximalADMM
from cornn_lightning.solvers.latent import exchange, marginal, nuisance, session_units, sessions
from cornn_lightning.solvers.latent.exchange import Belief
from cornn_lightning.solvers.latent.problem import Problem
from cornn_lightning.solvers.latent.start import follow_ranges
from cornn_lightning.solvers.latent.table import Table
from cornn_lightning.solvers.latent.unknowns import Form
from cornn_lightning.solvers.rounds import backtrack

ROUGH_ROUNDS = 2
"""These end the start, whose drift is far too large on purpose, and are taken even if ``F`` rises."""
_SMALLEST_ROW = 0.1  # weights below this size hardly move a rate, and need not settle to a share of themselves
_REWEIGHED_ROUNDS = 8  # after these the weights of counts stay, or bursts could keep them swinging
_CHANGE_PER_NAT = 10  # for each sample; weights can rest for a round while the levels still move


@dataclass
class Progress:
    """Where a run stands, apart from the model's own parameters.

    Attributes:
        relative_noise: Of each sample, as a factor on its neuron's variance.
        units: The table's ``center`` and ``scale``, and any ``gains`` and ``offsets`` of the sessions.
        descent: What L-BFGS remembers.
        offering_rounds: In so many, further signals are offered.
        objective: ``F`` for each sample. That of counts is a quasi-likelihood: the sum of the rounds' gains.
        length: The share of a full step that the next round tries.
    """

    belief: Belief
    relative_noise: Tensor | float
    units: dict[str, Tensor]
    descent: dict[str, Any]
    offering_rounds: int
    objective: float = 0.0
    length: float = 1.0
    rounds: int = 0


@dataclass
class Rounds:
    """Fits the model, in place, to the table. A round is undone, and tried at half the length, if ``F`` rises.

    Attributes:
        problem: The model as unknowns, with the evidence at it. It is only read.
        change: By what share a full step would have moved the weights in the last round.
        distance: From convergence: that share, or what the change of ``F`` amounts to.
    """

    model: DynamicalModel
    table: InitVar[Table]
    form: Form
    wanted: nuisance.Wanted
    recordings: list[Session]
    progress: Progress

    def __post_init__(self, table: Table) -> None:
        self.problem, self.change, self.distance = self._read(table, self.progress), 0.0, 0.0

    def _read(self, table: Table, progress: Progress) -> Problem:
        problem = exchange.problem_of(self.model, table, self.form, belief=progress.belief)
        vars(problem.descent).update(progress.descent)
        problem.levels.precision = 1 / (problem.noise_variance * progress.relative_noise)
        problem.linearize()
        return problem

    def _written(self, problem: Problem, progress: Progress) -> tuple[Problem, Progress]:
        progress = replace(progress, belief=exchange.write(self.model, problem), descent=vars(problem.descent))
        return self._read(problem.table, progress), replace(progress, rounds=progress.rounds + 1)

    def advance(self, tolerance: float) -> bool:
        """One round; says whether it lowered ``F``. A step below the ``tolerance`` is not worth halving."""
        is_rough, before = self.progress.rounds < ROUGH_ROUNDS, marginal.free_energy(self.problem)

        def attempt(length: float) -> tuple[Problem, Progress, float] | None:
            problem, progress = self._attempt(length)
            gain, self.change = before - marginal.free_energy(problem), _change(self.problem, problem) / length
            self.distance = max(self.change, _CHANGE_PER_NAT * abs(gain))
            is_taken = math.isfinite(gain) and (gain > 0 or is_rough or self.distance < tolerance)
            return (problem, progress, gain) if is_taken else None

        def undo() -> None:
            exchange.write(self.model, self.problem)

        found, length = backtrack(attempt, self.progress.length, undo)
        if found is None or not (found[2] > 0 or is_rough):
            undo()
            return False
        problem, progress, gain = found
        if progress.rounds == ROUGH_ROUNDS:
            progress.belief = progress.belief._replace(overdispersion=problem.overdispersion())
            problem.levels.overdispersion = progress.belief.overdispersion
        if isinstance(progress.relative_noise, Tensor) and progress.rounds <= _REWEIGHED_ROUNDS:
            progress.relative_noise = problem.weigh_samples()
            problem.linearize()
        objective = marginal.free_energy(problem) if is_rough else progress.objective - gain
        self.problem, self.progress = problem, replace(progress, objective=objective, length=min(1.5 * length, 1))
        return True

    def advance_within(self, rule: ProximalADMM) -> None:
        """A round under constraints, in which only the weights and the rates move."""
        before, problem = self.problem, self.problem.copy()
        problem.improve_within(rule)
        problem.at.weights.copy_(rule.splitting.feasible(problem.at.weights))
        self.problem, self.progress = self._written(problem, self.progress)
        self.progress.objective = marginal.free_energy(self.problem)
        self.change = self.distance = _change(before, self.problem)

    def _attempt(self, length: float) -> tuple[Problem, Progress]:
        problem, progress = self.problem.copy(), self.progress
        if progress.rounds:
            has_new_signals = nuisance.refit_terms(
                problem, self.wanted, length, progress.rounds < progress.offering_rounds
            )
            # Noise that neurons share would hide a signal, so it waits until the signals have been found.
            marginal.estimate_levels(problem, length, with_correlation=not has_new_signals)
            if has_new_signals or problem.terms != self.problem.terms:
                problem.settle_rates(3)  # or the weights would take up what a lost term leaves
                problem.linearize(keeps_evidence=True)
            follow_ranges(problem)
        start = problem.point
        problem.improve()
        problem.point = start.lerp(problem.point, length)
        nuisance.reassign_inputs(problem)
        if len(problem.table.sessions) > 1 and self.form.learns_units and not self.model.measurement.counts:
            problem.linearize()
            change = sessions.refit_units(problem.objective, problem.snapshot)
            units = session_units.corrected(progress.units, problem.table, *change, self.recordings)
            progress = replace(progress, units=units)
        return self._written(problem, progress)


def _change(before: Problem, after: Problem) -> float:
    size = max(float(after.at.weights.norm(dim=1).mean()), _SMALLEST_ROW)
    return float((after.at.weights - before.at.weights).norm(dim=1).mean().nan_to_num(size)) / size
