"""The solver for the noisy kinds of measurement."""

import copy
import math
from typing import Any

import torch

from cornn_lightning.data.trials import Trials
from cornn_lightning.errors import InputError, SolverError
from cornn_lightning.model import DynamicalModel
from cornn_lightning.model.nuisance import TERMS
from cornn_lightning.model.observer import Observer
from cornn_lightning.model.sensors import SENSORS
from cornn_lightning.optim.admm import ProximalADMM
from cornn_lightning.optim.state import move_tensors
from cornn_lightning.solvers.base import Outcome, Pass, Settings, Step
from cornn_lightning.solvers.latent import exchange, memory, nuisance, session_units, start
from cornn_lightning.solvers.latent.capacity import frames_held, held_table
from cornn_lightning.solvers.latent.constrained import constrained_rule
from cornn_lightning.solvers.latent.indicator import indicator_mark
from cornn_lightning.solvers.latent.problem import Problem
from cornn_lightning.solvers.latent.ranks import ALONE, Ranks
from cornn_lightning.solvers.latent.rounds import ROUGH_ROUNDS, Progress, Rounds
from cornn_lightning.solvers.latent.table import Table
from cornn_lightning.solvers.latent.unknowns import SPEED, Form
from cornn_lightning.solvers.latent.updates import Updates
from cornn_lightning.solvers.linearization import of_problem
from cornn_lightning.solvers.rounds import RoundSolver
from cornn_lightning.solvers.time_constants import slowest_alpha

_TOLERANCE, _TRIAL_TOLERANCE = 0.03, 0.1
_OFFERING_ROUNDS, _MOST_FREE_ROUNDS = 5, 12
_UNITS = ("center", "scale")


class LatentSolver(RoundSolver):
    """Fits the rates as unknowns, together with the weights, the time constants, the units and the noise.

    An epoch is one of :class:`Rounds`. With constraints, the first rounds are made without them.
    """

    normalization = "standard"
    keeps_frames = may_saturate = has_bins = True

    def __init__(self, model: DynamicalModel, settings: Settings) -> None:
        super().__init__(model, settings)
        name = f"measurement={settings.measurement!r}"
        given = ["loss"] * (settings.loss not in ("auto", "l2")) + ["stride"] * (model.stride > 1)
        given += ["init"] * (settings.init == "random")
        if given:
            raise InputError(f"{name} has its own loss. Leave out {given[0]}.")
        for constraint in settings.constraints:
            constraint.check((model.n_neurons, model.n_neurons))
        model.measurement = SENSORS[settings.measurement](model.n_neurons, model.n_inputs)
        model.state_estimate = Observer(model.n_neurons)
        self._rounds: Rounds | None = None
        self._ranks = ALONE
        self._rule: ProximalADMM | None = None

    def options(self) -> tuple[str, ...]:
        return TERMS

    @property
    def wanted(self) -> nuisance.Wanted:
        given = [getattr(self.settings, name) for name in TERMS]
        return nuisance.Wanted(*(None if term == "auto" else term for term in given))

    def create_optimizer(self, distributed: bool) -> torch.optim.Optimizer:
        self._ranks = Ranks(torch.distributed.get_world_size()) if distributed else ALONE
        return super().create_optimizer(distributed)

    def _form(self, learns: bool = True) -> Form:
        settings, model = self.settings, self.model
        learns_decay = model.measurement.has_indicator and settings.indicator_decay is None
        free = [learns and part for part in (settings.learn_alpha, settings.learn_units, learns_decay)]
        l2 = None if isinstance(settings.l2, str) else settings.l2
        return Form(model.bias is not None, settings.self_connections, free[0], free[1], free[2], True, learns, l2)

    def _updates(self) -> Updates:
        return Updates(self.model, self.settings, self._form(learns=False), self._state)

    @property
    def _bin(self) -> int:
        return self._state.get("bin", 1)

    def calibrate(self, trials: Trials) -> None:
        super().calibrate(trials)
        if (decay := self.settings.indicator_decay) is not None:
            kept = self.model.measurement.indicator.fill_(math.exp(-(self.model.dt or 1.0) / decay))
            self.model.measurement.indicators.fill_(kept)

    @torch.no_grad()
    def start(self, chunks: Pass) -> None:
        model, other, self._other = self.model, self._other, None
        if other is not None and not self.settings.constraints:
            exchange.inherit(model, other)
        earlier = getattr(getattr(other, "solver", None), "_state", {})
        # The verdict has judged the trial fit, so the final one looks for no further signal.
        self._begin(earlier and earlier | {"offers": 0})

    def _begin(self, earlier: dict[str, Any]) -> None:
        """Go on from any fit that the model holds, with the units and the bins of its ``earlier`` state."""
        model = self.model
        is_warm = bool(model.measurement.noise.any())
        earlier = earlier if is_warm else {}
        self._state = {"rounds": 0, "converged": False, "units": {}, "offers": _OFFERING_ROUNDS}
        self._state |= {name: earlier[name] for name in ("units", "offers") if name in earlier}
        bin, loadings = earlier.get("bin"), torch.empty(0)
        if bin is None:
            bin, loadings = start.bin_and_artefacts(model, self._training(), self.wanted.artefacts)
        self._state["bin"] = bin if self.has_bins else 1
        model.regressions = self._rule = None
        exchange.observer_of(model).is_two_stage.fill_(True)
        table = held_table(model, self._training(), self._bin, self._ranks)
        if is_warm:
            problem = exchange.problem_of(model, table, self._form(), earlier.get("prior"))
            if model.nuisance.has_terms:
                problem.find_rates(2)
        else:
            problem = start.first_problem(model, table, self._form(), self.wanted, loadings, self.may_saturate)
            if self.settings.init == "current":
                problem.at.weights.copy_(exchange.weights_of(model))
        # With less process noise than this, the evidence would be lost to rounding.
        problem.levels.step_variance = problem.levels.step_variance.maximum(1e-5 * problem.noise_variance)
        problem.noise_variance = problem.noise_variance.maximum(problem.least_noise)
        problem.weigh_samples()
        problem.settle_rates(2)
        self._enter(problem)

    def _enter(self, problem: Problem) -> None:
        """Let the rounds begin at this point."""
        measurement, table, units = self.model.measurement, problem.table, dict(self._state["units"])
        for name in _UNITS:
            units[name] = getattr(measurement, name).masked_scatter(measurement.active, getattr(table, name))
        relative_noise = problem.weigh_samples()
        self._run(
            table, Progress(exchange.write(self.model, problem), relative_noise, units, {}, self._state["offers"])
        )
        self._describe()

    def _run(self, table: Table, progress: Progress) -> None:
        recording = self.training_trials().recording
        sessions = recording.sessions if recording else []
        self._rounds = Rounds(self.model, table, self._form(), self.wanted, sessions, progress)

    def _training(self) -> Trials:
        """The training trials, with the sessions in the units that have been fitted so far."""
        trials, units = self.training_trials(), self._state.get("units", {})
        if "gains" not in units or len(units["gains"]) != trials.n_sessions:
            return trials
        return trials.in_units(units["gains"].cpu(), units["offsets"].cpu())

    def _running(self) -> Rounds:
        """After a checkpoint, the table is laid out again, in the units of the run."""
        model, state = self.model, self._state
        if self._rounds is None and ("progress" not in state or self._ranks.size > 1):
            self._begin(state)
            self._state["rounds"] = state["rounds"]
        elif self._rounds is None:
            saved = move_tensors(state.pop("progress"), model.recurrent_weight)
            measurement = copy.deepcopy(model.measurement)
            measurement.center, measurement.scale = (state["units"][name].to(measurement.scale) for name in _UNITS)
            table = held_table(model.with_parts(measurement=measurement), self._training(), self._bin)
            progress = Progress(**saved | {"belief": exchange.Belief(**saved["belief"]), "units": state["units"]})
            if progress.belief.states.shape != table.recorded.shape:
                raise InputError("This checkpoint is from a run on other data. Resume on those, or fit anew.")
            self._run(table, progress)
            self._rule = constrained_rule(model, self.settings, state.pop("rule")) if "rule" in state else None
        assert self._rounds is not None
        return self._rounds

    @torch.no_grad()
    def end_epoch(self, chunks: Pass, step: Step) -> dict[str, float]:
        rounds, state, model = self._running(), self._state, self.model
        if self._rule is None:
            state["stalled"] = not rounds.advance(self._tolerance(rounds.problem, at_minimum=True))
        else:
            rounds.advance_within(self._rule)
        if not math.isfinite(rounds.progress.objective):
            raise SolverError("The joint fit diverged. Give alpha or a larger l2, or fit a low rank.")
        step()
        problem, table = rounds.problem, rounds.problem.table
        state["rounds"] += 1
        is_small = rounds.distance < self._tolerance(problem, state.get("stalled", False))
        state["converged"] = is_small and state["rounds"] > ROUGH_ROUNDS
        self._describe()
        if self.settings.constraints and not self._rule and (self.is_done or state["rounds"] >= _MOST_FREE_ROUNDS):
            self._constrain()
        active = model.measurement.active
        values = {
            "change": rounds.change,
            "objective": rounds.progress.objective,
            "l2": state["l2"],
            "conversion_noise": state["conversion_noise"],
            "measurement_noise": float(model.measurement.noise[active].median()),
            "alpha": float(model.alpha[active].median()),
        }
        if model.measurement.indicator:
            values["indicator_decay"] = -(model.dt or 1) / float(model.measurement.indicator.log())
        residual = table.total((problem.snapshot.steps.error / problem.at.sensitivity).square_()).mean()
        logged = {f"solver/{name}": value for name, value in values.items()}
        return logged | {"train_residual_before_step": float(residual) / table.n_steps}

    def _tolerance(self, problem: Problem, at_minimum: bool) -> float:
        """By default far below the weights' own relative error; less strict for a step that would raise ``F``."""
        error = max(1 - problem.weights.directions / problem.at.weights.shape[1], 0) ** 0.5
        usual = max(_TOLERANCE, 0.1 * error) * (2 if at_minimum else 0.7)
        return max(usual if self.settings.tol is None else self.settings.tol, _TRIAL_TOLERANCE * self.is_trial)

    def _constrain(self) -> None:
        """Go over to the model's own units, in which the constraints are stated, and keep those from now on."""
        model, state = self.model, self._state
        table = held_table(model, self._training(), self._bin, self._ranks)
        problem = exchange.problem_of(model, table, self._form(), state["prior"])
        problem.find_rates(8)
        self._rule = constrained_rule(model, self.settings)
        state |= {"converged": False, "stalled": False}
        self._enter(problem)
        self._running().advance_within(self._rule)

    def _describe(self) -> None:
        """Bring up to date what the model and the state derive from the fit."""
        model, problem, units = self.model, self._running().problem, self._running().progress.units
        exchange.observer_of(model).weight_error.fill_(problem.weight_error)
        if (recording := self.training_trials().recording) and "gains" in units:
            gains, offsets = units["gains"].cpu(), units["offsets"].cpu()
            model.sessions = session_units.in_units(recording.sessions, gains, offsets)
        noise = (problem.levels.step_variance * problem.table.bin).sqrt() / problem.at.sensitivity
        l2 = float((problem.prior / problem.loss_scale).median())
        self._state |= {
            "units": units,
            "prior": problem.prior,
            "overdispersion": problem.levels.overdispersion,
            "ridge": float(problem.ridge.median()),
            "speed_precision": float(problem.levels.constant_precision[SPEED]),
            "l2": l2 if self.settings.l2 == "auto" else self.settings.l2,
            "directions": problem.weights.directions,
            "conversion_noise": float(noise.median()),
        }

    @torch.no_grad()
    def finish(self) -> None:
        if self._rounds is None and "progress" not in self._state:
            return
        if self.settings.constraints and self._running() and not self._rule:
            self._constrain()
        model, problem, trials = self.model, self._running().problem, self._training()
        self._rounds = self._rule = None
        self._state["history"] = exchange.history_of(problem)
        exchange.fit_noise(model, problem)
        is_short = trials.n_frames <= memory.most_frames(model.n_neurons)
        if self.keeps_frames and is_short and self._ranks.size == 1 and not self.is_trial:
            self._state["frames"] = memory.frames_of(trials, problem)
        if self.keeps_frames and self.keeps_linearization:
            self.linearization = of_problem(model, problem).standing_for(trials.n_pairs() / self._bin)
        self.indicator_mark = indicator_mark(problem) if self.is_trial else None
        del problem
        # Weights from a full table have little left to move, so one round does for each further one.
        self._updates().absorb(trials, frames_held(trials, self._bin), 1, bin=self._bin, ranks=self._ranks)
        if self.settings.learn_alpha:
            model.unset_time_constants = model.neurons_where(model.alpha < slowest_alpha(self.training_trials()))

    def add(self, trials: Trials, forgetting: float) -> None:
        if "history" not in self._state:
            raise SolverError("partial_fit updates a fitted model. Call fit or Trainer.fit first.")
        self._updates().add(trials, forgetting)

    def outcome(self) -> Outcome:
        state = self._state
        found = Outcome("l2", state["l2"], state["rounds"], state["directions"], None, state["conversion_noise"])
        return found._replace(stalled=self.is_done and not self.converged)

    @property
    def is_done(self) -> bool:
        return self.converged or self._state.get("stalled", False)

    def state_dict(self) -> dict[str, Any]:
        # Each rank has rates of its own, so a shared run resumes from the model.
        if self._rounds is None or self._ranks.size > 1:
            return dict(self._state)
        progress = vars(self._rounds.progress) | {"belief": self._rounds.progress.belief._asdict()}
        rule = {} if self._rule is None else {"rule": self._rule.state_dict()}
        return self._state | {"progress": progress} | rule

    @torch.inference_mode(False)
    @torch.no_grad()
    def state_without_recording(self) -> dict[str, Any]:
        """A run in progress loses its rates, and the kept frames give way to their summary."""
        state = {name: part for name, part in self._state.items() if name not in ("progress", "rule")}
        Updates(self.model, self.settings, self._form(learns=False), state).summarize()
        return state

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self._state, self._rounds = dict(state), None
