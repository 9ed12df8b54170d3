"""The solver for the noisy kinds of measurement."""

import math
from typing import Any

import torch

from cornn_lightning.data.chunk import Chunk
from cornn_lightning.data.trials import Trials
from cornn_lightning.errors import InputError, SolverError
from cornn_lightning.model import DynamicalModel
from cornn_lightning.model.nuisance import TERMS
from cornn_lightning.model.observer import Observer
from cornn_lightning.model.sensors import SENSORS
from cornn_lightning.optim.admm import ProximalADMM
from cornn_lightning.optim.one_group import SGD
from cornn_lightning.optim.state import move_tensors
from cornn_lightning.regression.light_timing import timing_evidence
from cornn_lightning.solvers.base import Outcome, Pass, Settings, Solver, Step
from cornn_lightning.solvers.latent import exchange, memory, nuisance, session_units, sessions, start
from cornn_lightning.solvers.latent.capacity import frames_held, held_table
from cornn_lightning.solvers.latent.constrained import constrained_rule
from cornn_lightning.solvers.latent.foresight import forecast_error
from cornn_lightning.solvers.latent.leads import Leads, leads_of
from cornn_lightning.solvers.latent.problem import Problem
from cornn_lightning.solvers.latent.ranks import ALONE, Ranks
from cornn_lightning.solvers.latent.table import Table
from cornn_lightning.solvers.latent.unknowns import SPEED, Form
from cornn_lightning.solvers.latent.updates import Updates
from cornn_lightning.solvers.linearization import of_problem
from cornn_lightning.solvers.time_constants import slowest_alpha

_TOLERANCE, _FEWEST_ROUNDS = 0.04, 3
_LARGE = 2**22  # values
_FEW_DIRECTIONS = 0.3  # share of the neurons
_CONTRACTING = 0.85  # a round's change over that of the one before
_SMALLEST_ROW = 0.1  # weights below this size hardly move a rate, and need not settle to a share of themselves
_SEARCH_ROUNDS = 7  # in which signals are added
_REVISED_ROUNDS = 12  # after these the objective stays fixed, so that the run must settle
_INHERITED_ROUNDS = 5  # of a trial fit's rounds, so many count toward both
_MOST_FREE_ROUNDS = 12
_UNITS = ("center", "scale")


class LatentSolver(Solver):
    """Fits the rates as unknowns, together with the weights, the time constants, the units and the noise.

    An epoch is one round of :class:`Problem`. With constraints, the first rounds are made without them, and the
    model holds the nearest weights that meet them.
    """

    normalization = "standard"
    takes_stimulation = keeps_frames = True
    saturates: bool | None = None
    """Whether the traces span the range of tanh, or leave it nearly linear. By default their shape says."""
    has_bins = True
    leads = Leads()
    """What a trial fit leaves for the choice."""
    is_futile = False
    """Whether a further search would take long, and the data set too few of the weights to gain from it."""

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
        terms = (settings.drift, settings.artefacts, settings.hidden_inputs)
        self.wanted = nuisance.Wanted(*(None if term == "auto" else term for term in terms))  # type: ignore[arg-type]
        self._problem: Problem | None = None
        self._ranks = ALONE
        self._rule: ProximalADMM | None = None
        self._other: DynamicalModel | None = None
        self._state: dict[str, Any] = {"rounds": 0, "converged": False}
        """Plain values and tensors: how far the run is, and what an update needs of it."""

    def options(self) -> tuple[str, ...]:
        return TERMS

    def create_optimizer(self, distributed: bool) -> torch.optim.Optimizer:
        self._ranks = Ranks(torch.distributed.get_world_size()) if distributed else ALONE
        # The solver writes the weights itself. Stepping this only counts Lightning's global_step.
        return SGD(self.model.network.parameters(), lr=0.0)

    def _form(self, learns: bool = True) -> Form:
        settings, model = self.settings, self.model
        learns_decay = model.measurement.has_indicator and settings.indicator_decay is None
        free = [learns and part for part in (settings.learn_alpha, settings.learn_units, learns_decay)]
        l2 = None if isinstance(settings.l2, str) else settings.l2
        return Form(model.bias is not None, settings.self_connections, free[0], free[1], free[2], True, learns, l2)

    def _table(self) -> Table:
        return held_table(self.model, self._training(), self._bin, self._ranks)

    def _updates(self) -> Updates:
        return Updates(self.model, self.settings, self._form(learns=False), self._state)

    @property
    def _bin(self) -> int:
        return self._state.get("bin", 1)

    @property
    def _hurries(self) -> bool:
        """Where a round takes seconds, the bins are wider and the fit stops sooner, unless ``tol`` says when."""
        trials = self.training_trials().whole or self.training_trials()
        return trials.n_frames * trials.n_neurons >= _LARGE and (self.settings.tol is None or self.is_trial)

    def calibrate(self, trials: Trials) -> None:
        self.model.measurement.calibrate(trials)
        self.model.stimulation_timing.copy_(trials.remember("timing", lambda: timing_evidence(trials)))
        if (decay := self.settings.indicator_decay) is not None:
            kept = self.model.measurement.indicator.fill_(math.exp(-(self.model.dt or 1.0) / decay))
            self.model.measurement.indicators.fill_(kept)

    def warm_start(self, other: DynamicalModel) -> None:
        self._other = other

    @torch.no_grad()
    def start(self, chunks: Pass) -> None:
        model, other, self._other = self.model, self._other, None
        if other is not None and not self.settings.constraints:
            exchange.inherit(model, other)
        self._begin(getattr(getattr(other, "solver", None), "_state", {}))

    def _begin(self, earlier: dict[str, Any]) -> None:
        """Go on from any fit that the model holds, with the units and the bins of its ``earlier`` state."""
        model = self.model
        is_warm = bool(model.measurement.noise.any())
        earlier = earlier if is_warm else {}
        inherited = min(earlier.get("inherited", 0) + earlier.get("rounds", 0), _INHERITED_ROUNDS)
        self._state = {"units": earlier.get("units", {}), "inherited": inherited, "hurries": self._hurries}
        bin, loadings = earlier.get("bin", 1), torch.empty(0)
        if earlier.get("hurries") != self._hurries:
            bin, loadings = start.first_look(model, self._training(), self.wanted.artefacts, self._hurries)
        self._state["bin"] = bin if self.has_bins else 1
        model.regressions, table = None, self._table()
        if is_warm:
            self._problem = exchange.problem_of(model, table, self._form())
            self._problem.find_rates(3) if model.nuisance.has_terms else self._problem.settle_rates(2)
        else:
            self._problem = start.first_problem(model, table, self._form(), self.wanted, loadings, self.saturates)
            if self.settings.init == "current":
                self._problem.at.weights.copy_(exchange.weights_of(model))
        self._state |= {"rounds": 0, "converged": False, "units": self._present_units()}
        self._rule = None
        self._problem.free_rates()
        self._publish()

    def _present_units(self) -> dict[str, torch.Tensor]:
        """Those of a table that is made now: the model's, after the sessions' own."""
        return self._state["units"] | {name: getattr(self.model.measurement, name).clone() for name in _UNITS}

    def _training(self) -> Trials:
        """The training trials, with the sessions in the units that have been fitted so far."""
        trials, units = self.training_trials(), self._state.get("units", {})
        if "gains" not in units or len(units["gains"]) != trials.n_sessions:
            return trials
        return trials.in_units(units["gains"].cpu(), units["offsets"].cpu())

    def _refit_sessions(self, problem: Problem) -> None:
        recording = self.training_trials().recording
        if (
            recording
            and len(problem.table.sessions) > 1
            and problem.form.learns_units
            and not self.model.measurement.counts
        ):
            problem.look()
            change = sessions.refit_units(problem.objective, problem.snapshot)
            problem.session_noise = sessions.relative_noise(problem.table)
            self._state["units"] = session_units.corrected(
                self._state["units"], problem.table, *change, recording.sessions
            )

    def _resume(self) -> Problem:
        """Lay the data out again, in the units of the run that a checkpoint interrupted."""
        model, state = self.model, self._state
        if "problem" not in state or self._ranks.size > 1:
            self._begin(state)
            self._state |= {"rounds": state["rounds"], "inherited": state.get("inherited", 0)}
        else:
            for name in _UNITS:
                getattr(model.measurement, name).copy_(state["units"][name])
            self._problem = exchange.problem_of(model, self._table(), self._form())
            saved = move_tensors(state.pop("problem"), model.recurrent_weight)
            if saved["blocks"][0].shape != self._problem.at.states.shape:
                raise InputError("This checkpoint is from a run on other data. Resume on those, or fit anew.")
            self._problem.load_state_dict(saved)
            self._problem.look()
            self._rule = (
                constrained_rule(model, self.settings, self._problem, state.pop("rule"))
                if "rule" in state
                else None
            )
        assert self._problem is not None
        return self._problem

    def train_chunk(self, chunk: Chunk, step: Step) -> None:
        """The whole recording is at hand already."""

    @torch.no_grad()
    def end_epoch(self, chunks: Pass, step: Step) -> dict[str, float]:
        problem, state, settings = self._problem or self._resume(), self._state, self.settings
        before, is_revised, self.model.regressions = problem.at.weights.clone(), False, None
        age = state["rounds"] + state.get("inherited", 0)
        if self._rule is None:
            is_revised = self._revise(problem, state["rounds"], age)
            problem.improve(is_frozen=age > _REVISED_ROUNDS and settings.tol != 0)
        else:
            problem.look()
            problem.improve_within(self._rule)
        step()
        weights = problem.at.weights
        size = float(weights.norm(dim=1).mean())
        change = float((weights - before).norm(dim=1).mean()) / max(size, _SMALLEST_ROW)
        state["rounds"] += 1
        # What the data leave open is the weights' own relative variance, and a step far below that is idle.
        error = max(1 - problem.directions / weights.shape[1], 0) ** 0.5
        tolerance = max(_TOLERANCE, 0.1 * error) if settings.tol is None else settings.tol
        if self._hurries:
            tolerance = max(tolerance, 2 * (settings.tol or _TOLERANCE), error**2 / 2)
        self.is_futile = self._hurries and problem.directions < _FEW_DIRECTIONS * len(weights)
        is_revised &= not (self.is_futile and age + 1 >= _FEWEST_ROUNDS)
        may_stop = not is_revised and state["rounds"] >= _FEWEST_ROUNDS - self._hurries
        # More rounds are no use to weights that neither settle nor forecast any better.
        may_stall = may_stop and settings.tol is None and self._rule is None and age >= _SEARCH_ROUNDS
        may_stall &= change > max(_CONTRACTING * state.get("change", math.inf), tolerance)
        earlier_error = self._forecast_error() if may_stall else None
        self._publish()
        has_stalled = earlier_error is not None and self._forecast_error() >= earlier_error
        state["change"], state["wanders"] = change, has_stalled and change > 2 * tolerance
        state["converged"] = has_stalled or (may_stop and change < tolerance)
        if (
            settings.constraints
            and not self._rule
            and (state["converged"] or state["rounds"] >= _MOST_FREE_ROUNDS)
        ):
            self._constrain(problem)
        outcome, active = self.outcome(), self.model.measurement.active
        values = {
            "change": change,
            "objective": problem.value / problem.table.n_steps / len(weights),
            "l2": outcome.l2,
            "conversion_noise": outcome.conversion_noise or 0.0,
            "measurement_noise": float(self.model.measurement.noise[active].median()),
            "alpha": float(self.model.alpha[active].median()),
        }
        if self.model.measurement.indicator:
            values["indicator_decay"] = -(self.model.dt or 1) / float(self.model.measurement.indicator.log())
        residual = float(
            problem.table.total((problem.snapshot.steps.error / problem.at.sensitivity).square_()).mean()
        )
        logged = {f"solver/{name}": value for name, value in values.items()}
        return logged | {"train_residual_before_step": residual / problem.table.n_steps}

    def _forecast_error(self) -> float:
        """That of the published model."""
        return float(self._ranks.mean(forecast_error(self.model, self._training())))

    def _revise(self, problem: Problem, rounds: int, age: int) -> bool:
        """Bring the noise levels and the terms up to date; say whether a new term needs more rounds."""
        if rounds == 0:
            return False
        if age > _REVISED_ROUNDS:
            problem.look()
            return False
        nuisance.reassign_inputs(problem)
        self._refit_sessions(problem)
        problem.look()
        is_searching = age < _FEWEST_ROUNDS if self.is_futile else age <= _SEARCH_ROUNDS
        may_add = is_searching and rounds != self._state.get("grown", -1) + 1  # new signals need a round
        has_grown = may_add and nuisance.add_signals(problem, self.wanted, completes=rounds > 1)
        if has_grown:
            self._state["grown"] = rounds
            problem.look()
        # Noise that neurons share would hide a signal, so it waits until the signals have been found.
        problem.estimate_levels(with_correlation=not has_grown)
        if problem.form.learns_units:
            start.follow_ranges(problem, float(exchange.observer_of(self.model).width))
        had_drift = problem.levels.drift_variance is not None
        if nuisance.refit_terms(problem, self.wanted, may_drop=rounds > 1 and not has_grown):
            problem.settle_rates(3)  # or the weights would take up what a dropped term leaves
            problem.look()
        has_grown |= not had_drift and problem.levels.drift_variance is not None
        is_short = any(
            given not in (None, len(found))
            for given, found in zip(self.wanted[1:], problem.at.blocks[3::2], strict=True)
        )
        return has_grown or ((is_short or not may_add) and age < _SEARCH_ROUNDS)

    def _constrain(self, problem: Problem) -> None:
        """Go over to the model's own units, in which the constraints are stated, and keep those from now on."""
        model, state = self.model, self._state
        self._problem = exchange.problem_of(model, self._table(), self._form(), problem.prior)
        self._problem.find_rates(8)
        state["units"] = self._present_units()
        state["converged"], self._rule = False, constrained_rule(model, self.settings, self._problem)

    def _publish(self) -> None:
        problem, model = self._problem, self.model
        assert problem is not None
        if not problem.point.sum().isfinite():
            raise SolverError("The joint fit diverged. Give alpha or a larger l2, or fit a low rank.")
        units, recording = self._state["units"], self.training_trials().recording
        exchange.publish(model, problem, units["center"], units["scale"])
        if recording and "gains" in units:
            model.sessions = session_units.in_units(
                recording.sessions, units["gains"].cpu(), units["offsets"].cpu()
            )
        if self.settings.constraints:
            rule = constrained_rule(model, self.settings, problem)
            exchange.assign(model, exchange.expand(model, rule.splitting.feasible(exchange.weights_of(model))))
        variance, scale = problem.levels.step_variance, problem.loss_scale
        self._state |= {
            "prior": problem.prior,
            "ridge": problem.ridge,
            "speed_precision": float(problem.levels.constant_precision[SPEED]),
            "l2": float((problem.prior / scale).median()) if self.settings.l2 == "auto" else self.settings.l2,
            "directions": max(problem.directions - len(problem.at.hidden), 0.0),
            "conversion_noise": float(((variance * problem.table.bin).sqrt() / problem.at.sensitivity).median()),
        }

    @torch.no_grad()
    def finish(self) -> None:
        if self._problem is None and "problem" not in self._state:
            return
        model, problem = self.model, self._problem or self._resume()
        self._publish()
        self._problem = self._rule = None
        self._state["history"] = exchange.history_of(problem)
        exchange.fit_noise(model, problem)
        trials = self._training()
        if self.is_trial:
            self.leads = leads_of(problem)
        elif (
            self.keeps_frames and self._ranks.size == 1 and trials.n_frames <= memory.most_frames(model.n_neurons)
        ):
            self._state["frames"] = memory.frames_of(trials, problem)
        if self.keeps_frames and self.keeps_linearization:
            self.linearization = of_problem(model, problem).standing_for(trials.n_pairs() / self._bin)
        del problem
        # Weights from a full table have little left to move, so one round does for each further one.
        self._updates().absorb(trials, frames_held(trials, self._bin), 1, bin=self._bin, ranks=self._ranks)
        bins = f", on bins of {self._bin} frames" * (self._bin > 1)
        self.shortcuts = (
            f"The joint fit was hurried{bins}; tol={_TOLERANCE} gives the full one.",
        ) * self._hurries
        if self.settings.learn_alpha:
            model.unset_time_constants = model.neurons_where(model.alpha < slowest_alpha(self.training_trials()))

    def complete(self) -> None:
        """The noise is a part of the fit."""

    @torch.inference_mode(False)
    @torch.no_grad()
    def update(self, trials: Trials, forgetting: float) -> None:
        if "history" not in self._state:
            raise SolverError("partial_fit updates a fitted model. Call fit or Trainer.fit first.")
        tensors = {name: tensor.clone() for name, tensor in self.model.state_dict().items()}
        before, self._state = self._state, dict(self._state)
        try:
            self.model.stimulation_timing += timing_evidence(trials).to(self.model.stimulation_timing)
            self._updates().add(trials, forgetting)
        except BaseException:
            self.model.load_state_dict(tensors)
            self._state = before
            raise

    def objective(self) -> tuple[str, float]:
        return "l2", self._state.get("l2", super().objective()[1])

    def outcome(self) -> Outcome:
        state = self._state
        found = Outcome("l2", state["l2"], state["rounds"], state["directions"], None, state["conversion_noise"])
        return found._replace(wanders=state.get("wanders", False))

    @property
    def converged(self) -> bool:
        return self._state["converged"]

    def state_dict(self) -> dict[str, Any]:
        state = self._state | {"shortcuts": list(self.shortcuts)}
        # Each rank has rates of its own, so a shared run resumes from the model.
        if self._problem is not None and self._ranks.size == 1:
            state["problem"] = self._problem.state_dict()
            state |= {} if self._rule is None else {"rule": self._rule.state_dict()}
        return state

    @torch.inference_mode(False)
    @torch.no_grad()
    def state_without_recording(self) -> dict[str, Any]:
        """A run in progress loses its rates, and the kept frames give way to their summary."""
        state = {name: part for name, part in self.state_dict().items() if name not in ("problem", "rule")}
        Updates(self.model, self.settings, self._form(learns=False), state).summarize()
        return state

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self._state, self._problem = dict(state), None
        self.shortcuts = tuple(self._state.pop("shortcuts", ()))
