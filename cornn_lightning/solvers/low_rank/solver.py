"""The solver for ``CORNN(rank=...)``."""

import copy
import math
from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor

from cornn_lightning.data.survey import survey_of
from cornn_lightning.data.trials import Trials
from cornn_lightning.errors import InputError, SolverError
from cornn_lightning.memory import require_memory
from cornn_lightning.model import DynamicalModel
from cornn_lightning.model.inference import beliefs
from cornn_lightning.model.inference.chain import Marginals
from cornn_lightning.model.inference.frames import Frames
from cornn_lightning.model.inference.latent_filter import frames_of, parts_of
from cornn_lightning.model.inference.posterior import MOST_SAMPLES, frames_held
from cornn_lightning.model.sensors import LOW_RANK_KINDS, SENSORS
from cornn_lightning.solvers.base import Outcome, Pass, Settings, Step
from cornn_lightning.solvers.low_rank import neurons, occupancy, start, stored, updates
from cornn_lightning.solvers.low_rank.indicator import indicator_of
from cornn_lightning.solvers.low_rank.neurons import LIGHT, Anchor
from cornn_lightning.solvers.low_rank.rounds import NEGLIGIBLE, Options, Progress, Rounds
from cornn_lightning.solvers.low_rank.summary import Summary
from cornn_lightning.solvers.rounds import RoundSolver
from cornn_lightning.solvers.time_constants import slowest_alpha

_TOLERANCE = 0.02
_TRIAL_GAIN = 10 * NEGLIGIBLE
_FEWEST_ROUNDS = 4
_MATCHED_VALUES = 2**19


def check_memory(trials: Trials, rank: int) -> None:
    """For the frames, and for a few float64 matrices over each neuron's tuning."""
    needed = 16 * min(trials.n_frames * trials.n_neurons, MOST_SAMPLES) + trials.n_neurons * (
        64 * (rank + 4) ** 2 + 8000
    )
    require_memory(
        needed,
        f"A network of rank {rank} for {trials.n_neurons} neurons",
        "Fit fewer neurons. If the activity is (neurons, time), transpose it.",
        trials.device,
    )


class LowRankSolver(RoundSolver):
    """An epoch is one of :class:`Rounds`. Under DDP each process makes the whole round, and so the same one."""

    def __init__(self, model: DynamicalModel, settings: Settings) -> None:
        super().__init__(model, settings)
        if settings.measurement not in ("exact", *LOW_RANK_KINDS):
            raise InputError(
                f"measurement={settings.measurement!r} is for rank='full'. A low rank takes "
                f"{', '.join(map(repr, LOW_RANK_KINDS))}."
            )
        given = {
            "loss": settings.loss not in ("auto", "l2"),
            "stride": model.stride > 1,
            "init": settings.init == "random",
            "constraints": settings.constraints,
            "an alpha for each neuron": model.network.alpha.diff().any(),
        }
        if refused := [name for name, is_given in given.items() if is_given]:
            raise InputError(f"A low rank cannot take {refused[0]}. Leave that out, or use rank='full'.")
        model.use_sensor(SENSORS.get(settings.measurement, SENSORS["gaussian"]))
        self._rounds: Rounds | None = None

    def options(self) -> tuple[str, ...]:
        return ("drift",)

    def calibrate(self, trials: Trials) -> None:
        model, settings = self.model, self.settings
        if settings.measurement == "exact" and settings.learn_units and survey_of(trials).looks_like_counts:
            model.use_sensor(SENSORS["poisson"])
        sensor = model.measurement
        super().calibrate(trials)
        if sensor.counts and not settings.learn_units and (sensor.center != sensor.scale)[sensor.active].any():
            raise InputError("At low rank, the range of each neuron's counts is fitted. Leave out normalize.")
        if sensor.has_indicator:
            decay = settings.indicator_decay
            kept = indicator_of(trials) if decay is None else math.exp(-(model.dt or 1.0) / decay)
            sensor.indicators.fill_(sensor.indicator.fill_(kept))

    def _options(self, trials: Trials) -> Options:
        settings, memory = self.settings, parts_of(self.model).sensor.memory[-1]
        return Options(
            None if settings.learn_alpha else float(self.model.network.alpha[0]),
            slowest_alpha(trials),
            None if isinstance(settings.l2, str) else settings.l2,
            settings.learn_units,
            max(trials.lengths) > 2 / (1 - memory) if settings.drift == "auto" else bool(settings.drift),
            bool(self.model.is_nonnegative),
        )

    @property
    def can_drift(self) -> bool:
        """Its drift begins anew in each trial, so short ones have none."""
        return Options(*self._state["options"]).fits_drift

    def _held(self) -> Trials:
        """The frames that are fitted at once. The others are added at the end, as updates."""
        return self.training_trials().thinned(frames_held(self.model))

    def _frames(self, trials: Trials, units: list[Tensor]) -> Frames:
        """In the units that the run began with, so that a resumed run rounds the samples as that did."""
        model, sensor = self.model, copy.deepcopy(self.model.measurement)
        sensor.center, sensor.scale = (part.to(sensor.scale) for part in units)
        chunk = model.checked_chunk(trials.sample(trials.n_frames, 0, 0))
        return frames_of(model.with_parts(measurement=sensor), chunk)

    @torch.no_grad()
    def start(self, chunks: Pass) -> None:
        model, other, self._other = self.model, self._other, None
        parts, trials = parts_of(model), self._held()
        check_memory(trials, parts.network.rank)
        units = [parts.sensor.center.clone(), parts.sensor.scale.clone()]
        frames, options = self._frames(trials, units), self._options(self.training_trials())
        earlier = self._state
        if other is not None and not other.to(parts.network.device).measurement.active.equal(parts.sensor.active):
            other = None
        if other is not None and (other.rank, other.is_gated) == (model.rank, model.is_gated):
            for ours, theirs in zip(parts.tensors(), parts_of(other).tensors(), strict=True):
                ours.copy_(theirs)
            earlier = getattr(other, "solver", self).state_dict()
        if not parts.network.loadings.any():
            belief, anchor = start.first_guess(parts, frames, start.spike_size(trials, parts), options)
            is_widened = other is not None and (other.rank or math.inf) < parts.network.rank
            if other is not None and is_widened:
                belief = start.widened(parts, frames, belief, parts_of(other))
            progress = Progress(belief, belief, anchor, is_warm=is_widened)
        else:
            belief, _ = beliefs.smoothed(parts, frames, most_steps=3)
            anchor = Anchor(
                *(part.to(belief.mean) for part in earlier.get("anchor") or neurons.present_range(parts))
            )
            progress = Progress(belief, belief, anchor, earlier.get("ridge", 1.0), is_warm=True)
        self._state = {"rounds": 0, "converged": False, "options": list(options), "units": units}
        self._rounds = Rounds(parts, frames, options, progress)

    def _running(self) -> Rounds:
        """After a checkpoint, the frames are laid out again."""
        if self._rounds is None and "progress" in self._state:
            frames = self._frames(self._held(), self._state["units"])
            progress = stored.progress_from(self._state.pop("progress"), self.model.network)
            if len(progress.belief.mean) != frames.length:
                raise InputError("This checkpoint is from a run on other data. Resume on those, or fit anew.")
            self._rounds = Rounds(parts_of(self.model), frames, Options(*self._state["options"]), progress)
        elif self._rounds is None:
            rounds = self._state["rounds"]
            self.start(lambda: iter(()))
            self._state["rounds"] = rounds
        assert self._rounds is not None
        return self._rounds

    @torch.no_grad()
    def end_epoch(self, chunks: Pass, step: Step) -> dict[str, float]:
        rounds, network, state = self._running(), parts_of(self.model).network, self._state
        before = network.loadings.clone(), network.readout.clone()
        gain = self._advance(rounds)
        step()
        change, tolerance = _relative_change(*before, network.loadings, network.readout), self.settings.tol
        if tolerance is not None:
            is_settled = change < tolerance
        elif self.is_trial:
            is_settled = gain < _TRIAL_GAIN
        else:
            # The bound is no more exact than the belief.
            rough = beliefs.TOLERANCE * rounds.frames.length * network.rank / rounds.n_samples
            is_settled = gain < max(NEGLIGIBLE, rough) and change < _TOLERANCE
        state["rounds"] += 1
        state["converged"] = is_settled and (not gain or state["rounds"] >= _FEWEST_ROUNDS)
        sensor, active = self.model.measurement, self.model.measurement.active
        values = {
            "change": change,
            "objective": -rounds.progress.bound / rounds.n_samples,
            "l2": self.outcome().l2,
            "measurement_noise": float(sensor.noise[active].median()),
            "alpha": float(network.alpha[0]),
        }
        logged = {f"solver/{name}": value for name, value in values.items()}
        return logged | {"train_residual_before_step": float(network.process_noise.trace()) / network.rank}

    def _advance(self, rounds: Rounds) -> float:
        gain = rounds.advance()
        if rounds.progress.summary is None:
            raise SolverError("The low-rank fit failed in its first round. Give a smaller rank, or rank='full'.")
        self._describe(rounds, rounds.progress.summary)
        return gain

    def _describe(self, rounds: Rounds, summary: Summary) -> None:
        """Bring up to date what the model derives from the fitted parts."""
        model, parts = self.model, rounds.parts
        model.take_latent_noise()
        parts.sensor.noise.copy_(neurons.noise_level(parts))
        shows_drift = self.settings.drift != "auto" or neurons.shows_drift(parts, summary.noise)
        parts.own_noise.has_drift.fill_(rounds.options.fits_drift and shows_drift)
        model.stimulated.logical_or_(rounds.reach > 0)
        gains = model.stimulation_gain
        gains.copy_(gains.where(model.stimulated, gains[model.stimulated].mean().nan_to_num(1)))
        summary.tuning.center[:, LIGHT] = gains
        l2 = summary.ridge * float(parts.network.process_noise.diagonal().mean() / summary.n_steps)
        self._state |= {
            "summary": stored.as_plain(summary),
            "anchor": list(rounds.progress.anchor),
            "ridge": summary.ridge,
            "directions": summary.directions,
            "l2": l2 if rounds.options.l2 is None else rounds.options.l2,
        }

    @torch.no_grad()
    def finish(self) -> None:
        if self._rounds is None and "progress" not in self._state:
            return
        if (rounds := self._running()).progress.summary is None:
            self._advance(rounds)
        if not self.is_trial:
            self._tilt(rounds.frames, rounds.progress.belief)
        trials, self._rounds = self.training_trials(), None
        del rounds
        if (held := self._held()) is not trials and (rest := trials.without(held.spans)):
            self._absorb(rest, 1.0)

    def _tilt(self, frames: Frames, belief: Marginals) -> None:
        summary = stored.summary_from(self._state["summary"], self.model.network)
        self._state["tilt"] = list(occupancy.match(parts_of(self.model), frames, belief, summary))

    @torch.no_grad()
    def match_runs(self, trials: Trials) -> None:
        """Tilt a trial fit, which is spared that until it has won."""
        frames = next(
            self._blocks(trials.thinned(min(frames_held(self.model), _MATCHED_VALUES // trials.n_neurons + 1000)))
        )
        self._tilt(frames, beliefs.smoothed(parts_of(self.model), frames, most_steps=4)[0])

    def _blocks(self, trials: Trials) -> Iterator[Frames]:
        for chunk in trials.chunks(frames=frames_held(self.model)):
            yield frames_of(self.model, self.model.checked_chunk(chunk))

    def _absorb(self, trials: Trials, forgetting: float) -> None:
        parts, options = parts_of(self.model), Options(*self._state["options"])
        if not isinstance(self.settings.l2, str):  # load_from_checkpoint may have given another
            options = options._replace(l2=self.settings.l2)
        for frames in self._blocks(trials):
            summary = stored.summary_from(self._state["summary"], self.model.network)
            anchor = Anchor(*(part.to(summary.products) for part in self._state["anchor"]))
            rounds = updates.updated(parts, frames, options, anchor, summary, forgetting)
            assert rounds.progress.summary is not None
            self._describe(rounds, rounds.progress.summary)
            self._state["tilt"] = [forgetting * part for part in self._state.get("tilt", ())]
            if self._state["tilt"]:  # a checkpoint from the middle of a run has none
                occupancy.Tilt(*self._state["tilt"]).add_to(parts)
            forgetting = 1.0

    def add(self, trials: Trials, forgetting: float) -> None:
        if "summary" not in self._state:
            raise SolverError("partial_fit updates a fitted model. Call fit or Trainer.fit first.")
        self._absorb(trials, forgetting)

    def outcome(self) -> Outcome:
        return Outcome("l2", self.objective()[1], self._state["rounds"], self._state.get("directions", 0.0))

    def state_dict(self) -> dict[str, Any]:
        running = {} if self._rounds is None else {"progress": stored.as_plain(self._rounds.progress)}
        return self._state | running

    def state_without_recording(self) -> dict[str, Any]:
        return {name: part for name, part in self._state.items() if name not in ("progress", "units")}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self._state, self._rounds = dict(state), None


def _relative_change(loadings: Tensor, readout: Tensor, new_loadings: Tensor, new_readout: Tensor) -> float:
    """Of ``M N^T``, in the Frobenius norm, without forming it."""
    left, right = torch.cat([new_loadings, -loadings], 1).double(), torch.cat([new_readout, readout], 1).double()
    products, rank = (left.T @ left) * (right.T @ right), loadings.shape[1]
    return float((products.sum().clamp(min=0) / products[:rank, :rank].sum().clamp(min=1e-30)).sqrt())
