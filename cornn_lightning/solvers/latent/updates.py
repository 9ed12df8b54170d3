"""Adding frames to a fitted joint model: beside the frames that it keeps, and a summary of the others."""

import math
from dataclasses import dataclass
from typing import Any

from cornn_lightning.data.progress import progress_bar
from cornn_lightning.data.trials import Trials
from cornn_lightning.errors import SolverError
from cornn_lightning.model import DynamicalModel
from cornn_lightning.optim.state import move_tensors
from cornn_lightning.solvers.base import Settings
from cornn_lightning.solvers.latent import exchange, marginal, memory, summary
from cornn_lightning.solvers.latent.capacity import frames_held, held_table
from cornn_lightning.solvers.latent.constrained import constrained_rule
from cornn_lightning.solvers.latent.problem import ITERATIONS, Problem
from cornn_lightning.solvers.latent.ranks import ALONE, Ranks
from cornn_lightning.solvers.latent.table import Table
from cornn_lightning.solvers.latent.unknowns import SPEED, Form

_ROUNDS = 3
_SETTLED_VALUES, _MOST_SETTLING_ROUNDS = 2**21, 12  # the first over all rounds: about a second's work
_ITERATIONS_PER_GROWTH, _FEWEST_ITERATIONS = 128, 3
_FRAMES_PER_NEURON = 130  # that an update goes through at least, over all its iterations


@dataclass
class Updates:
    """Changes the model and the solver's ``state`` in place. The ``form`` keeps all but the weights fixed."""

    model: DynamicalModel
    settings: Settings
    form: Form
    state: dict[str, Any]

    def add(self, trials: Trials, forgetting: float) -> None:
        """What ``partial_fit`` does to the network."""
        room = memory.most_frames(self.model.n_neurons) - self._n_frames
        if forgetting == 1 and self._n_frames and trials.n_frames <= room:
            self._revisit(trials)
            return
        self._release_frames()
        self.state.pop("summary", None)
        self.absorb(trials, 0, _ROUNDS, forgetting)

    @property
    def _n_frames(self) -> int:
        """Those that are kept, and those before them. It is 0 once the model has stopped keeping frames."""
        kept, earlier = self.state.get("frames", {}), self.state.get("summary", {})
        return len(kept.get("activity", ())) + earlier.get("n_frames", 0)

    def summarize(self) -> None:
        """Replace the kept frames by a summary. Later ones are kept again, and fitted beside it."""
        n_frames = self._n_frames
        if (problem := self._release_frames()) is None:
            return
        # A fit stops while alpha and the process noise still creep, and the summary needs their optimum.
        n_neurons, n_columns = problem.at.states.shape
        rounds = min(_SETTLED_VALUES // (n_neurons * (n_columns + n_neurons)), _MOST_SETTLING_ROUNDS)
        for _ in range(0 if self.settings.constraints else rounds):
            marginal.estimate_levels(problem)
            problem.improve()
            problem.linearize()
        self.state["summary"] = summary.summary_of(problem) | {"n_frames": n_frames}

    def _release_frames(self) -> Problem | None:
        """Add any kept frames to the history, and give their fit."""
        if not (frames := self.state.get("frames")):
            return None
        problem = self._recalled(memory.trials_of(frames), frames.get("bin", 1))
        problem.weigh_samples()
        problem.linearize()
        self.state["history"] = exchange.history_of(problem)
        del self.state["frames"]
        return problem

    def _recalled(self, trials: Trials, bin: int) -> Problem:
        """The joint fit of trials that begin with any kept frames, whose states go on from where they were."""
        model, state, frames = self.model, self.state, self.state.get("frames")
        # A short fit's alpha is too high, and would hold the weights back for good.
        form = self.form._replace(learns_alpha=self.settings.learn_alpha and not self.settings.constraints)
        earlier = move_tensors(state.get("summary"), model.recurrent_weight)
        problem = exchange.problem_of(model, held_table(model, trials, bin), form, state["prior"], earlier)
        precisions = problem.levels.constant_precision
        problem.levels.overdispersion = state.get("overdispersion", 1.0)
        precisions[SPEED] = state.get("speed_precision", precisions[SPEED])
        if frames and bin != frames.get("bin", 1):
            problem.find_rates(6)
        elif frames:
            problem.at.states[:, : frames["states"].shape[1]] = frames["states"]
        return problem

    def _revisit(self, new: Trials) -> None:
        """Go on with the fit of the kept frames and the new ones, the further the more is new."""
        model, state, frames = self.model, self.state, self.state.get("frames")
        trials = memory.trials_of(frames, new) if frames else new
        bin = memory.bin_for((frames or state).get("bin", 1), new)
        problem = self._recalled(trials, bin)
        # Rough rates would pull the weights away, and the new frames alone are quick to settle.
        alone = exchange.problem_of(model, held_table(model, new, bin), self.form, state["prior"])
        alone.find_rates(6)
        columns = alone.table.columns
        problem.at.states[:, problem.table.columns[-len(columns) :]] = alone.at.states[:, columns]
        if model.nuisance.has_terms:
            problem.find_rates(2)
        rule = constrained_rule(model, self.settings) if self.settings.constraints else None
        # The logarithms of the growth add up to the same, however the frames are cut into calls.
        growth = math.log1p(new.n_frames / self._n_frames)
        # Few frames set the weights loosely, so they settle slowly; but their iterations are cheap.
        least = min(_FRAMES_PER_NEURON * trials.n_neurons / trials.n_frames, 2 * ITERATIONS)
        iterations = round(max(_ITERATIONS_PER_GROWTH * growth, least, _FEWEST_ITERATIONS))
        for done in range(0, iterations, ITERATIONS):
            problem.weigh_samples()
            problem.linearize()
            if rule is not None:
                problem.improve_within(rule)
                continue
            # Many new frames have first to move the weights.
            if done or _ITERATIONS_PER_GROWTH * growth < ITERATIONS:
                marginal.estimate_levels(problem)
            problem.improve(iterations=min(iterations - done, ITERATIONS))
        self._take_weights(problem)
        exchange.write_alpha(model, problem)
        exchange.write_noise(model, problem)
        exchange.observer_of(model).weight_error.fill_(problem.weight_error)
        state["speed_precision"] = float(problem.levels.constant_precision[SPEED])
        state["directions"] = problem.weights.directions
        state["frames"], state["prior"] = memory.frames_of(trials, problem), problem.prior
        state["ridge"] = float(problem.ridge.median())

    def absorb(
        self, trials: Trials, first: int, rounds: int, forgetting: float = 1.0, bin: int = 1, ranks: Ranks = ALONE
    ) -> None:
        """Add the frames from ``first`` on to the summary, as many at a time as are held."""
        starts = range(first, trials.n_frames - 2 * bin * ranks.size + 1, size := frames_held(trials, bin))
        for frame in progress_bar("Adding frames", starts, unit=" stretches"):
            table = held_table(self.model, trials.between(frame, frame + size), bin, ranks)
            self._absorb(table, forgetting if frame == first else 1.0, rounds)

    def _absorb(self, table: Table, forgetting: float, rounds: int) -> None:
        model, state, stored = self.model, self.state, self.state["history"]
        weights = exchange.weights_of(model)
        # The ridge stays as strong as it was in the fit, even if that had it from an l2 per frame.
        ridge = max(state.get("ridge", state["prior"]), 1e-6)
        history = {
            "weights": weights,
            "alpha": model.alpha[model.measurement.active, None],
            "gains": model.stimulation_gain[model.measurement.active, None].to(weights),
            "slope": summary.balancing(ridge, weights),
            "gram": stored["gram"].to(weights),
            "curvature": forgetting * stored["curvature"].to(weights),
            "light_curvature": forgetting * stored.get("light_curvature", 0 * stored["curvature"]).to(weights),
        }
        problem = exchange.problem_of(model, table, self.form._replace(l2=None), ridge, history)
        problem.find_rates(4)
        rule = constrained_rule(model, self.settings) if self.settings.constraints else None
        for _ in range(rounds):
            problem.linearize()
            problem.improve() if rule is None else problem.improve_within(rule)
        self._take_weights(problem)
        state["history"] = exchange.history_of(problem)

    def _take_weights(self, problem: Problem) -> None:
        if not problem.point.sum().isfinite():
            raise SolverError("The update diverged, so the model was left as it was. Check the new trials' units.")
        exchange.assign(self.model, exchange.expand(self.model, problem.at.weights))
        exchange.write_light(self.model, problem)
