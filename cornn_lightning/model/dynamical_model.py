"""A network together with its relation to a recording: everything about a model but its training."""

import copy
import itertools
from collections.abc import Iterator
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from cornn_lightning.data.arrays import are_sessions
from cornn_lightning.data.checks import check_finite, positive_integer
from cornn_lightning.data.chunk import Chunk, Rows, as_chunk, shift
from cornn_lightning.data.profile import frames_together
from cornn_lightning.data.recording import Recording, Session
from cornn_lightning.data.screening import Known, screen, was_screened
from cornn_lightning.data.stimulation import by_index, is_stimulus
from cornn_lightning.data.trials import Layout, Trial, Trials, as_tensor
from cornn_lightning.errors import InputError
from cornn_lightning.memory import explaining_memory
from cornn_lightning.model.causal_filter import LARGEST_NOISY_RATE, CausalFilter
from cornn_lightning.model.conditions import Conditions
from cornn_lightning.model.dynamics import Network, Transition, fading
from cornn_lightning.model.file import before_any_stimulation, migrate_tensors
from cornn_lightning.model.given import light_of, may_be_finite, stacked
from cornn_lightning.model.inference import posterior
from cornn_lightning.model.inference.latent_filter import LatentFilter
from cornn_lightning.model.low_rank import LowRankNetwork
from cornn_lightning.model.measurement import Measurement
from cornn_lightning.model.noise import NOISE_SAMPLES, DrivingNoise
from cornn_lightning.model.nuisance import Nuisance
from cornn_lightning.model.observer import Observer
from cornn_lightning.model.own_noise import OwnNoise
from cornn_lightning.model.plain import Step
from cornn_lightning.model.sensors import Poisson, Sensor
from cornn_lightning.model.state import Estimate, StateEstimate
from cornn_lightning.model.windows import LONGEST_HOLD, fill_missing
from cornn_lightning.optim.layer import Samples
from cornn_lightning.optim.losses import has_missing
from cornn_lightning.optim.precision import own_precision
from cornn_lightning.optim.settings import PAPER_L2
from cornn_lightning.sources import as_trials, is_recording
from cornn_lightning.sources.known import as_known

_FIRST_FRAMES = 100
NEEDS_JOINT_MODEL = (
    "Recorded stimulation is for the joint model. Fit with measurement='gaussian', 'calcium' or 'poisson', and "
    "without reproduce or a loss; or give the light as inputs."
)


class DynamicalModel(nn.Module):
    """The part of :class:`CORNN` that needs no Lightning.

    Attributes:
        network: The transition, in normalised units: of full or of low rank.
        measurement: The map between those and the user's units.
        state_estimate: What the rates were, given the recording so far.
        nuisance: Drift, artefacts and hidden inputs.
        own_noise: At low rank, the colour and the level of each neuron's own noise.
        regressions: Only in a model from a file of version 2 to 5: the filtered model that its forecast blends in.
        blend: For each horizon, the weight of the network's own forecast against that of ``regressions``.
        noise: What drives the network in ``simulate(noise=True)``.
        stride: The frames between the two ends of a training pair.
        dt: The frame interval in seconds, if known.
        neuron_ids: The recording's names for the neurons.
        regions: The recording's region label for each neuron, if any.
        unset_time_constants: The indices of neurons whose time constant the data could not set.
        stimulation_gain: Each neuron's current for a unit of light. It is 1 until the model has seen stimulation.
        stimulated: Which neurons it has seen stimulated. The others have the mean gain of those.
        stimulation_timing: The evidence for :attr:`stimulation_delay`.
        is_nonnegative: Whether the recording had no negative value, as counts have not. Predictions then have
            none.
        sessions: The recordings that it was fitted to, if there were several, each with its neurons and units.
        conditions: The labels of the conditions that it was fitted to, if any.
        condition_means: Each one's starting state and input.
        profile: The extremes and the usual size of the training frames, and which neurons they had.
        metrics: What ``fit`` chose and measured, as in ``metrics.json``.
        held_out_traces: The few recorded traces, with their forecasts, that ``fit`` keeps for the report.
    """

    network: Transition
    own_noise: OwnNoise | None
    blend: Tensor
    stimulation_gain: Tensor
    stimulated: Tensor
    stimulation_timing: Tensor
    is_nonnegative: Tensor
    regressions: "DynamicalModel | None"
    has_warned_of_stimulation = False

    def __init__(
        self,
        n_neurons: int,
        n_inputs: int = 0,
        *,
        alpha: Any = 0.1,
        dynamics: str = "rate",
        bias: bool = False,
        stride: int = 1,
        dt: float | None = None,
        rank: int | None = None,
        gating: bool = False,
    ) -> None:
        super().__init__()
        if rank is None:
            self.network = Network(n_neurons, n_inputs, alpha=alpha, dynamics=dynamics, bias=bias)
        else:
            self.network = LowRankNetwork(n_neurons, n_inputs, rank=rank, alpha=alpha, gating=gating)
        self.stride = positive_integer("stride", stride)
        self.measurement = Measurement(n_neurons, n_inputs)
        self.state_estimate = StateEstimate() if rank is None else LatentFilter()
        self.register_module("own_noise", None)
        self.noise, self.nuisance = DrivingNoise(), Nuisance(n_neurons)
        self.register_module("regressions", None)
        self.register_buffer("blend", torch.ones(0))
        for name, blank in before_any_stimulation(n_neurons).items():
            self.register_buffer(name, blank)
        self.sessions: list[Session] = []
        self.conditions: list[int | str] = []
        self.condition_means = Conditions()
        self.profile: dict[str, Any] = {}
        self.n_neurons, self.n_inputs, self.dynamics, self.dt = n_neurons, n_inputs, dynamics, dt
        self.neuron_ids: list[Any] = list(range(n_neurons))
        self.unset_time_constants: list[int] = []
        self.regions: list[str] | None = None
        self.metrics: dict[str, Any] = {}
        self.held_out_traces: dict[str, Any] | None = None

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *rest: Any) -> None:
        # The parts, and their sizes, are those of the stored model.
        migrate_tensors(state_dict, prefix)
        if f"{prefix}measurement.center" in state_dict:
            stored = {name.removeprefix(f"{prefix}state_estimate.") for name in state_dict}
            kind = Observer if "process_noise" in stored else CausalFilter if "state_weights" in stored else None
            if self.rank is None and type(self.state_estimate) is not (kind or StateEstimate):
                self.state_estimate = (kind(self.n_neurons) if kind else StateEstimate()).to(self.alpha)
            if self.rank is not None and state_dict[f"{prefix}measurement.counts"]:
                self.use_sensor(Poisson)
            has_regressions = f"{prefix}regressions.measurement.center" in state_dict
            self.regressions = self.blank_regressions() if has_regressions else None
            for part in ("", "state_estimate", "noise", "nuisance", "condition_means"):
                for name, buffer in list((module := self.get_submodule(part)).named_buffers(part, recurse=False)):
                    if (shape := state_dict.get(prefix + name, buffer).shape) != buffer.shape:
                        setattr(module, name.rpartition(".")[2], buffer.new_zeros(shape))
        super()._load_from_state_dict(state_dict, prefix, *rest)

    def use_sensor(self, kind: type[Sensor]) -> None:
        """At low rank, change to this kind of measurement, in the present units."""
        if type(self.measurement) is not kind:
            sensor = kind(self.n_neurons, self.n_inputs).to(self.network.device)
            sensor.load_state_dict(self.measurement.state_dict())
            self.measurement, self.own_noise = sensor, OwnNoise(self.n_neurons, len(kind.memory)).to(self.alpha)

    @property
    def rank(self) -> int | None:
        """Of the recurrent weights; ``None`` at full rank."""
        return self.network.rank

    @property
    def is_gated(self) -> bool:
        """Whether the inputs scale the connections too."""
        return isinstance(self.network, LowRankNetwork) and self.network.gates is not None

    @property
    def layer(self) -> nn.Linear:
        """The linear layer of a network of full rank."""
        if not isinstance(self.network, Network):
            raise InputError("A low-rank network has no layer of weights between neurons. Fit with rank='full'.")
        return self.network.linear

    @property
    def infers_rates(self) -> bool:
        """Whether the rates are unknowns behind a model of the noise."""
        return isinstance(self.state_estimate, Observer | LatentFilter)

    @property
    def infers_latents(self) -> bool:
        """Whether those unknowns are the few entries of a low-rank network's state."""
        return isinstance(self.state_estimate, LatentFilter)

    @property
    def has_drift(self) -> bool:
        """Whether each neuron has a slow baseline of its own."""
        return bool(len(self.nuisance.drift) if self.own_noise is None else self.own_noise.has_drift)

    @property
    def lookback(self) -> int:
        """How many earlier frames a forecast can depend on."""
        return self.state_estimate.lookback

    @property
    def recorded_together(self) -> Tensor | None:
        """``(neurons, neurons)``: the frames that each pair shares. ``None`` if training did not look at that."""
        return frames_together(self.profile["coverage"], self.n_neurons) if self.profile else None

    @own_precision()
    def trials_of(
        self, activity: Any, inputs: Any = None, stimulation: Any = None, least_frames: int = 1
    ) -> Trials:
        """What ``fit`` takes, with this model's neurons, in its order and its units, screened as by ``fit``.

        A ``Recording`` is matched by its ``neuron_ids``, and refused if it has another ``dt``. ``Trials`` are
        taken as they are. All are worked on where the model is.
        """
        if not isinstance(activity, Trials):
            activity = self._screened(self._matched(activity, inputs, stimulation, least_frames))
        return activity.on(self.network.device)

    def _matched(self, activity: Any, inputs: Any, stimulation: Any, least_frames: int = 1) -> Trials:
        def matched(recordings: list[Recording]) -> Recording:
            return as_known(recordings, self)

        if not (is_recording(activity) or are_sessions(activity)):
            stimulation = by_index(stimulation, self.neuron_ids, self.regions)
        trials = as_trials(activity, inputs, least_frames, stimulation, matched)
        if trials.has_stimulation and not self.infers_rates:
            raise InputError(NEEDS_JOINT_MODEL)
        return trials.without_lit_frames() if self.metrics.get("settings", {}).get("light_artefact") else trials

    def _screened(self, trials: Trials) -> Trials:
        if not was_screened(self.metrics):
            return trials
        if not self.profile or (trials.n_neurons, trials.n_inputs) != (self.n_neurons, self.n_inputs):
            return screen(trials)[0]
        inputs = self.measurement.input_center, self.measurement.input_scale
        return screen(trials, Known.of(self.profile, self.measurement.noise, *inputs))[0]

    def possible(self, activity: Tensor) -> Tensor:
        """A prediction in the user's units, kept to the values that the recording can take."""
        return activity.clamp(min=0) if self.is_nonnegative else activity

    @property
    def stimulation_delay(self) -> int:
        """In how many frames recorded light shows: 1, or 0 if the data favour that by a standard error."""
        total, squares = self.stimulation_timing
        return 0 if total > squares.sqrt() else 1

    def stimulus_currents(self, light: Tensor | None) -> Tensor | None:
        """What this much light ``(..., neurons)`` adds to the currents."""
        return None if light is None else (self.stimulation_gain * light).to(self.network.dtype)

    def neurons_where(self, condition: Tensor) -> list[int]:
        """The indices of the fitted neurons for which it holds."""
        return (condition.cpu() & self.measurement.active.cpu()).nonzero().flatten().tolist()

    def with_network(self, network: Transition) -> "DynamicalModel":
        """A view of this model with other dynamics."""
        return self.with_parts(network=network)

    def with_parts(self, **parts: nn.Module | None) -> "DynamicalModel":
        """A view of this model in which these parts are replaced."""
        twin = copy.copy(self)
        twin._modules = self._modules | parts
        return twin

    def network_alone(self) -> "DynamicalModel":
        """A view of this model without the :attr:`regressions` that a stored one may blend in."""
        return self if self.regressions is None else self.with_parts(regressions=None)

    def blank_regressions(self) -> "DynamicalModel":
        """An unfitted model of the size, precision and device that :attr:`regressions` has."""
        blank = DynamicalModel(self.n_neurons, self.n_inputs, bias=True).to(self.network.device)
        return blank.double() if self.network.dtype == torch.float64 else blank

    @property
    def recurrent_weight(self) -> Tensor:
        """Entry ``[i, j]`` is from neuron ``j`` onto neuron ``i``, between normalised rates.

        At low rank it is formed when asked for, and describes the population's dynamics, not its wiring.
        """
        return self.network.recurrent_weight.detach()

    @property
    def effective_weight(self) -> Tensor:
        """The weights, with each row scaled by its neuron's alpha over the median one.

        A slow neuron needs large weights to move at all. These say how much a source moves it in a frame, and so
        can be compared between rows.
        """
        return self.recurrent_weight * (self.alpha / self.alpha[self.measurement.active].median()).unsqueeze(1)

    @property
    def is_constrained(self) -> bool:
        """Whether the weights were fitted under constraints."""
        return False

    def objective(self) -> tuple[str, float | None, float]:
        """The name of the loss that the weights minimise, its outlier threshold, and l2."""
        return "adaptive", None, PAPER_L2

    @property
    def input_weight(self) -> Tensor:
        """``(neurons, inputs)``."""
        return self.network.input_weight.detach()

    @property
    def bias(self) -> Tensor | None:
        """Each neuron's constant input, if the model has one."""
        bias = self.network.bias
        return None if bias is None else bias.detach()

    @property
    def alpha(self) -> Tensor:
        """``dt / tau`` for each neuron."""
        return self.network.alpha.to(self.network.dtype)

    @property
    def time_constants(self) -> Tensor:
        """``tau`` for each neuron: in seconds if :attr:`dt` is known, and else in frames."""
        return (self.dt or 1.0) / self.alpha

    def forward(self, activity: Tensor, inputs: Tensor | None = None, stimulation: Tensor | None = None) -> Tensor:
        """The network's next frame after each given one, in the user's units. Gradients flow.

        Absent inputs and stimulation are zero. It checks nothing, so exporters take it.
        """
        if inputs is None and self.n_inputs:
            inputs = activity.new_zeros(self.n_inputs)
        network, (rates, state) = self.network, self.rates_and_state(activity)
        currents = network.currents(rates, self.drive(inputs))
        if (stimulus := self.stimulus_currents(stimulation)) is not None:
            currents = currents + stimulus
        return self.measurement.decode_leaking(network.advance(state, currents), network.kind)

    def rates_and_state(self, activity: Tensor) -> tuple[Tensor, Tensor]:
        """The network's rates and its leaking variable, for states in the user's units."""
        rates, state = (
            self.measurement.encode(activity),
            self.measurement.encode_leaking(activity, self.network.kind),
        )
        return rates.to(self.network.dtype), state.to(self.network.dtype)

    def to_torch(self) -> nn.Module:
        """A copy of :meth:`forward` as a plain ``nn.Module``, for your own code, ``torch.export`` or ONNX.

        It is the network's step alone, without the filter that ``forecast`` applies to a noisy recording. Its
        ``rollout(initial_state, n_steps, inputs, stimulation)`` gives the run of :meth:`rollout`. Gradients reach
        the copy's parameters, and not this model's.
        """
        return Step(self.network, self.measurement, self.stimulation_gain, bool(self.is_nonnegative)).eval()

    def encode_state(self, activity: Any, name: str = "initial_state") -> Tensor:
        """Check states ``(..., neurons)`` in the user's units, and give the network's rates."""
        return self.measurement.encode(self.checked_state(activity, name)).to(self.network.dtype)

    def checked_state(self, activity: Any, name: str = "initial_state") -> Tensor:
        """States ``(..., neurons)`` as a tensor on the model's device, if they have its width and are finite."""
        return self._checked(activity, self.n_neurons, name)

    def encode_inputs(self, inputs: Any, n_steps: int | None) -> tuple[Tensor | None, int]:
        """Check inputs ``(..., steps, inputs)``, zero if absent; give them encoded, with the step count."""
        if inputs is None:
            if n_steps is None:
                raise InputError("Say how long to simulate: pass n_steps, or inputs.")
            n_steps = positive_integer("n_steps", n_steps, least=0)
            if not self.n_inputs:
                return None, n_steps
            inputs = torch.zeros(n_steps, self.n_inputs, dtype=self.network.dtype)
        if self.n_inputs == 1 and np.ndim(inputs) == 1:
            inputs = as_tensor(inputs, "inputs").unsqueeze(1)
        inputs = self._checked(inputs, self.n_inputs, "inputs")
        available = inputs.shape[-2] if inputs.ndim > 1 else 0
        n_steps = available if n_steps is None else positive_integer("n_steps", n_steps, least=0)
        if inputs.ndim < 2 or available < n_steps:
            raise InputError(f"Inputs need a row for each of {n_steps} steps; got shape {tuple(inputs.shape)}.")
        return self.drive(inputs), n_steps

    def _checked(self, values: Any, width: int, name: str) -> Tensor:
        values = as_tensor(values, name).to(self.network.device)
        if values.shape[-1:] != (width,):
            raise InputError(f"The last axis of {name} must have length {width}; got shape {tuple(values.shape)}.")
        if not may_be_finite(values):
            bad = (
                ~values.isfinite()
                if name in ("inputs", "stimulation")
                else ~values.isfinite() & self.measurement.active
            )
            if bad.any():
                raise InputError(f"{name} is not finite at index {bad.nonzero()[0].tolist()}. Fill that value in.")
        return values

    @torch.no_grad()
    def simulate(
        self,
        initial_state: Any,
        n_steps: int | None = None,
        inputs: Any = None,
        *,
        noise: bool = False,
        seed: int = 0,
        stimulation: Any = None,
    ) -> Tensor:
        """:meth:`rollout` without gradients: the result is detached."""
        return self.rollout(initial_state, n_steps, inputs, stimulation, noise=noise, seed=seed)

    def rollout(
        self,
        initial_state: Any,
        n_steps: int | None = None,
        inputs: Any = None,
        stimulation: Any = None,
        *,
        noise: bool = False,
        seed: int = 0,
    ) -> Tensor:
        """Run the network free, in the user's units.

        Gradients flow to the initial state, the inputs, the stimulation and ``parameters()``. Only this,
        :meth:`forward` and the module of :meth:`to_torch` are differentiable. Every other call detaches: so do
        ``simulate``, ``intervene``, ``forecast``, ``state``, ``smooth``, ``infer`` and ``reproduce``, and
        attributes such as ``recurrent_weight``, for which ``model.network`` has differentiable twins.

        Args:
            initial_state: ``(neurons,)`` or ``(batch, neurons)``.
            n_steps: By default, one step for each row of ``inputs``, or else of ``stimulation``.
            inputs: ``(steps, inputs)`` or ``(batch, steps, inputs)``; zero if absent.
            stimulation: The light on each neuron in each step, as ``([batch,] steps, neurons)`` or ``Stimulate``.
            noise: Drive the network with the noise that was fitted to the recording.
            seed: For that noise.

        Returns:
            ``([batch,] n_steps + 1, neurons)``. Frame 0 is the initial state.
        """
        with own_precision(self.network.device.type):
            start, n_steps, drive, light = self._checked_run(initial_state, n_steps, inputs, stimulation)
            pushes = self.draw_noise(start, n_steps, seed) if noise else None
            return self.run_from(start, n_steps, drive, light, pushes)

    def _checked_run(
        self, initial_state: Any, n_steps: int | None, inputs: Any, stimulation: Any
    ) -> tuple[Tensor, int, Tensor | None, Tensor | None]:
        """A starting state for each run, the step count, the encoded inputs, and the light."""
        start = self.checked_state(stacked(initial_state))
        stimulation = by_index(stacked(stimulation), self.neuron_ids, self.regions)
        is_array = stimulation is not None and not is_stimulus(stimulation)
        if is_array and n_steps is None and inputs is None and np.ndim(stimulation) > 1:
            n_steps = np.shape(stimulation)[-2]
        drive, n_steps = self.encode_inputs(stacked(inputs), n_steps)
        light = None
        if stimulation is not None:
            light = stimulation if is_array else light_of(stimulation, n_steps, self.n_neurons)
            light = self._checked(light, self.n_neurons, "stimulation")
            if light.ndim < 2 or light.shape[-2] < n_steps:
                raise InputError(
                    f"stimulation needs a row for each of {n_steps} steps; got shape {tuple(light.shape)}. For "
                    f"constant light, use stimulation.expand({n_steps}, -1)."
                )
        for name, series in (("inputs", drive), ("stimulation", light)):
            if series is None:
                continue
            try:
                start = start.expand(*torch.broadcast_shapes(start.shape[:-1], series.shape[:-2]), -1)
            except RuntimeError:
                raise InputError(
                    f"initial_state {tuple(start.shape)} and {name} {tuple(series.shape)} need the same "
                    "batch size."
                ) from None
        return start, n_steps, drive, light

    def run_from(
        self,
        start: Tensor,
        n_steps: int,
        drive: Tensor | None,
        light: Tensor | None = None,
        noise: Tensor | None = None,
        hold: tuple[Tensor, Tensor] | None = None,
    ) -> Tensor:
        """The frames of :meth:`rollout`, for checked arguments.

        ``hold`` says which neurons are held after each step, and at what values in the user's units.
        """
        network, measurement = self.network, self.measurement
        clamp = hold and (hold[0], measurement.encode(hold[1]))
        run = network.frames(
            *self.rates_and_state(start), n_steps, drive, self.stimulus_currents(light), noise, clamp
        )
        frames = measurement.decode_leaking(torch.stack([state for _, state in run], dim=-2), network.kind)
        frames[..., 0, :] = start.to(frames).where(measurement.active, frames[..., 0, :])
        if hold is not None:
            frames[..., 1:, :] = hold[1].where(hold[0], frames[..., 1:, :])
        return self.possible(frames)

    def draw_noise(self, rates: Tensor, n_steps: int, seed: int) -> Tensor:
        """The fitted noise for runs from these states, as the network's ``conversion_noise``."""
        if not len(self.noise.private):
            raise InputError("This model has no fitted noise. Call model.fit_noise(activity) first.")
        generator = torch.Generator().manual_seed(positive_integer("seed", seed, 0))
        return self.noise.draw((*rates.shape[:-1], n_steps), generator) / self.alpha

    @torch.no_grad()
    @explaining_memory()
    @own_precision()
    def state(self, activity: Any, inputs: Any = None, *, stimulation: Any = None) -> Tensor:
        """The state at the last of these frames, for ``simulate``, ``intervene`` and ``choose_stimulation``.

        It is in the user's units, without measurement noise, drift, artefacts or the lag of an indicator.

        Args:
            activity: The latest frames, as ``fit`` takes them. A hundred are enough.
            inputs: Needed if the model has inputs.
            stimulation: What was delivered during these frames.

        Returns:
            ``(neurons,)``, or ``(trials, neurons)`` for a stack or a list of trials.
        """
        recent = self.lookback + _FIRST_FRAMES  # so that screening sees how an artefact began
        trials, found = self._screened(self._matched(activity, inputs, stimulation).tails(recent)), []
        for trial in trials if Layout(activity, trials).lengths else trials[-1:]:
            chunk = self._whole(trial.part(max(trial.length - self.lookback - 1, 0), trial.length))
            if chunk.activity[:, self.measurement.active].isnan().all():
                is_lit = chunk.stimulation is not None and bool(chunk.stimulation.any())
                raise InputError(
                    f"The last frames of trial {trial.number} are all missing, since light_artefact sets aside "
                    "those with light and the one after. Give frames from before the light, or after it."
                    if is_lit and self.metrics.get("settings", {}).get("light_artefact")
                    else f"The last frames of trial {trial.number} hold only NaN or artefacts. Give frames with "
                    "samples."
                )
            last = slice(len(chunk.activity) - 1, len(chunk.activity))
            found.append(self.state_estimate(self, self.measurement.encode(chunk.activity), chunk, last).rates[0])
        states = self.possible(self.measurement.decode(torch.stack(found)))
        return states if Layout(activity, trials).lengths else states[0]

    @torch.no_grad()
    @explaining_memory()
    @own_precision()
    def fit_noise(self, activity: Any, inputs: Any = None) -> None:
        """Fit the noise that drives the network to a recording. Training does this by itself."""
        chunk = self.trials_of(activity, inputs, least_frames=2).sample(
            max(NOISE_SAMPLES // self.n_neurons, 300), LONGEST_HOLD
        )
        chunk, network = self.checked_chunk(chunk), self.network
        if isinstance(network, LowRankNetwork) and self.infers_latents:
            network.process_noise.copy_(posterior.step_noise(self, chunk))
            return self.take_latent_noise()
        recorded, rows = self.measurement.encode(chunk.activity), chunk.origins()
        rates = fill_missing(recorded, chunk.before)
        is_noisy = self.state_estimate.has_memory
        if is_noisy:
            rates, recorded = (network.kind.reachable(part, LARGEST_NOISY_RATE) for part in (rates, recorded))
        currents = network.currents(rates[rows].to(self.alpha.dtype), self.drive(chunk.inputs_at(rows, 0)))
        predicted = network.advance(network.to_state(rates[rows]), currents).to(currents.dtype)
        reached = network.to_state(recorded[shift(rows, 1)]).to(currents.dtype)
        self.noise.fit(predicted, reached, keeps_spread=is_noisy)

    def take_latent_noise(self) -> None:
        """At low rank, the noise of the latent state is all that drives the currents."""
        network = self.network
        assert isinstance(network, LowRankNetwork)
        self.noise.shared = network.loadings.detach() @ torch.linalg.cholesky(network.process_noise).to(
            network.dtype
        )
        self.noise.private = torch.zeros_like(self.noise.shared[:, 0])

    @torch.no_grad()
    @explaining_memory()
    @own_precision()
    def reproduce(
        self, activity: Any, inputs: Any = None, *, conditions: Any = None, stimulation: Any = None
    ) -> Any:
        """One free run for each trial, from its estimated first state, in the user's units.

        Args:
            activity: What ``fit`` takes. Only the first few frames of each trial are used.
            inputs: Needed if the model has inputs.
            conditions: A label for each trial, among those that were fitted; by default any that a ``Recording``
                has. Each trial then gets the mean of its condition's noisy runs, and no activity is used.
            stimulation: As for ``fit``.

        Returns:
            A tensor of the activity's shape, or a list of them for a list of trials.
        """
        trials = self.trials_of(activity, inputs, stimulation).labelled(conditions)
        if trials.labels and (self.conditions or conditions is not None):
            means = {name: self.condition_run(name, own) for name, own in trials.by_condition().items()}
            runs = [means[trials.labels[trial.number]][: trial.length] for trial in trials]
        else:
            runs = [run for _, run in self.free_runs(trials)]
        return Layout(activity, trials).restore(self.possible(torch.cat(runs)))

    @torch.no_grad()
    def condition_run(self, condition: int | str, trials: Trials, is_driven: bool = True) -> Tensor:
        """The mean of a condition's noisy runs, with these trials' inputs, and its own if it ``is_driven``."""
        self.checked_chunk(trials.load([]))
        run = self.condition_means.mean_run(self, self.condition_index(condition), trials, is_driven)
        return self.possible(self.measurement.decode(run))

    def condition_index(self, condition: int | str) -> int:
        if condition not in self.conditions:
            raise InputError(
                f"The model was not fitted to the condition {condition!r}, but to {self.conditions or 'none'}. "
                "Give fit the conditions."
            )
        return self.conditions.index(condition)

    def first_rates(self, trials: Trials) -> Tensor:
        """``(trials, neurons)``: the estimate of the network's rates at each trial's first frame."""
        chunks = trials.heads(_FIRST_FRAMES).chunks(
            lookahead=0, frames=max(2**21 // self.n_neurons, _FIRST_FRAMES)
        )
        return torch.cat([self.state_estimate.first_rates(self, self.checked_chunk(each)) for each in chunks]).to(
            self.alpha
        )

    def _whole(self, trial: Trial) -> Chunk:
        (chunk,) = Trials([trial]).chunks(frames=trial.stop - trial.start)
        return self.checked_chunk(chunk)

    def checked_chunk(self, chunk: Chunk) -> Chunk:
        """On the model's device, if it has the model's widths and is finite."""
        check_finite(chunk := as_chunk(chunk, self.n_neurons, self.n_inputs))
        return chunk.to(self.alpha.device)

    @torch.no_grad()
    def free_runs(self, trials: Trials) -> Iterator[tuple[Chunk, Tensor]]:
        """Each trial, with its free run as it would be recorded."""
        for trial, first in zip(trials, self.first_rates(trials), strict=True):
            chunk = self._whole(trial)
            drive, stimulus = self.drive(chunk.inputs), self.stimulus_currents(chunk.light(self.stimulation_delay))
            run = self.network.simulate(first, len(chunk.activity) - 1, drive, extra_currents=stimulus)
            for earlier, frame in itertools.pairwise(run if self.measurement.blur else ()):
                frame.copy_(self.measurement.follow(earlier, frame))
            yield chunk, self.measurement.decode(self.measurement.response(run).to(chunk.activity.dtype))

    @torch.no_grad()
    @explaining_memory()
    @own_precision()
    def forecast(self, activity: Any, horizon: int = 10, inputs: Any = None, *, stimulation: Any = None) -> Any:
        """Row ``t`` predicts frame ``t + horizon`` from rows up to ``t``, in the user's units.

        Args:
            activity: What ``fit`` takes. NaN is a missing sample.
            horizon: Frames ahead.
            inputs: Needed if the model has inputs. Past the end of a trial, the last row is held.
            stimulation: As for ``fit``. The forecast knows that which is to come.

        Returns:
            A tensor of the activity's shape, or a list of them for a list of trials.
        """
        horizon = positive_integer("horizon", horizon, least=0)
        trials = self.trials_of(activity, inputs, stimulation)
        parts = []
        for chunk in trials.chunks(self.lookback, horizon, device=trials.device):
            chunk = as_chunk(chunk, self.n_neurons, self.n_inputs)
            parts.append(self.forecast_rows(chunk, chunk.origins(0), horizon))
        return Layout(activity, trials).restore(torch.cat(parts))

    def forecast_rows(self, chunk: Chunk, rows: Rows, horizon: int) -> Tensor:
        """Forecast from these rows of a chunk."""
        if not len(chunk.activity):  # a process that has fewer chunks than the others is given an empty one
            return chunk.activity.to(self.network.device)
        (forecast,) = self.forecasts(chunk, rows, [horizon])
        return self.possible(forecast)

    def forecasts(
        self, chunk: Chunk, rows: Rows, horizons: list[int], neurons: Tensor | None = None
    ) -> Iterator[Tensor]:
        """From these rows of a chunk, these neurons' forecast at each rising horizon, in the user's units."""
        chunk = chunk.to(self.network.device)
        rows = rows if isinstance(rows, slice) else rows.to(self.network.device)
        check_finite(chunk)
        estimate = self.state_estimate(self, self.measurement.encode(chunk.activity), chunk, rows)
        some = None if neurons is None or len(neurons) == self.n_neurons else neurons.to(chunk.activity.device)
        measurement = self.measurement if some is None else self.measurement.of_neurons(some)
        ahead = [horizon for horizon in horizons if horizon]
        filtered = None if self.regressions is None else self.regressions.forecasts(chunk, rows, ahead, neurons)
        for horizon, rates in zip(horizons, self.run_ahead(estimate, chunk, rows, horizons), strict=True):
            own = measurement.decode(
                (rates if some is None else rates.index_select(1, some)).to(chunk.activity.dtype)
            )
            if filtered is not None and horizon:
                own = next(filtered).lerp(own, float(self.blend[min(horizon, len(self.blend)) - 1]))
            yield own

    def run_ahead(self, estimate: Estimate, chunk: Chunk, rows: Rows, horizons: list[int]) -> Iterator[Tensor]:
        """The encoded forecast at each of these rising horizons."""
        return self.state_estimate.run_ahead(self, estimate, chunk, rows, horizons)

    def drive(self, inputs: Tensor | None) -> Tensor | None:
        """Inputs as the network takes them."""
        return None if inputs is None else self.measurement.encode_inputs(inputs).to(self.network.dtype)

    def mean_inputs(self, chunk: Chunk, rows: Rows, frames: int) -> Tensor | None:
        """The encoded inputs, averaged over the ``frames`` steps that follow each row."""
        return self.drive(chunk.mean_inputs(rows, frames))

    def regressors(self, state: Tensor, chunk: Chunk, rows: Rows) -> Tensor:
        """The paper's ``x = [r, u]``; with a stride, their means over it."""
        x = state.to(self.network.dtype)
        if self.stride > 1:
            x = x * fading(self.alpha, self.stride)
        inputs = self.mean_inputs(chunk, rows, self.stride)
        return x if inputs is None else torch.cat([x, inputs], dim=1)

    @torch.no_grad()
    def teacher_force(self, chunk: Chunk) -> Samples:
        """The regression that a chunk poses to the linear layer. Targets that are unknown are NaN."""
        rows, rates = chunk.origins(self.stride), self.measurement.encode(chunk.activity)
        estimate = self.state_estimate(self, rates, chunk, rows)
        later = rates[shift(rows, self.stride)]
        if has_memory := self.state_estimate.has_memory:
            private = self.state_estimate.forecast(estimate, torch.zeros_like(estimate.rates), self.stride)
            later = later.to(private.dtype) - private
        target, offset = self.network.regression_target(estimate.rates, later, self.stride)
        if not has_memory and (offset is not None or has_missing(rates)):
            target = target.masked_fill(self.network.kind.is_unknown(rates[rows]), torch.nan)
        return Samples(self.regressors(estimate.rates, chunk, rows), target, offset)
