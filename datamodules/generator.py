"""What the simulated data sets share: a known network, its noise, and a partial view of it."""

from abc import abstractmethod
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from cornn_lightning.data.checks import positive_integer
from cornn_lightning.data.trials import Trials
from cornn_lightning.datamodules.base import TrialsDataModule
from cornn_lightning.datamodules.instrument import Instrument, as_decays
from cornn_lightning.datamodules.noise import check_noise, draw_noise
from cornn_lightning.datamodules.troubles import Parts, Troubles
from cornn_lightning.errors import InputError
from cornn_lightning.model.dynamics import Network, as_alpha
from cornn_lightning.optim.settings import non_negative

_STREAMS: tuple[str, ...] = (
    "weights",
    "alpha",
    "train",
    "val",
    "test",
    "units",
    "train samples",
    "val samples",
    "test samples",
)
_STREAMS += ("loadings", *(f"{stage} {what}" for what in ("parts", "hidden") for stage in _STREAMS[2:5]))


class Simulation(NamedTuple):
    """Trials of a generator, in float64."""

    rates: Tensor
    """``(trials, steps + 1, neurons)``, of all its neurons."""
    inputs: Tensor | None
    """``(trials, steps, inputs)``."""


def arguments_for_base(arguments: dict[str, Any], *own: str) -> dict[str, Any]:
    """A constructor's ``locals()`` without its own ones. Each generator spells them out for LightningCLI."""
    return {name: value for name, value in arguments.items() if name not in ("self", "__class__", *own)}


class GeneratorDataModule(TrialsDataModule):
    """Trials simulated from a known network. Everything is made on first use, and is set by the seed.

    Args:
        n_neurons: The generator's size.
        alpha: ``dt / tau``: one number, or one for each neuron.
        alpha_jitter: The standard deviation with which each neuron's alpha is scattered.
        n_observed: Only the first so many neurons are recorded; by default all.
        input_noise: The level of the noise on the currents.
        input_noise_kind: ``"gaussian"``, ``"poisson"`` or ``"correlated"``.
        conversion_noise: The level of the noise after the tanh.
        conversion_noise_kind: As ``input_noise_kind``.
        seed: Sets the network and its trials.
        chunk_frames: The frames in a batch.
        measurement: ``"exact"``; ``"gaussian"`` noise; ``"calcium"``, an indicator and then that noise; or
            ``"poisson"`` counts with the mean ``mean_count * (1 + rate)``.
        measurement_noise: The deviation of the Gaussian noise, as a rate.
        indicator_decay: The indicator's time constant in frames: one number, or one for each neuron.
        mean_count: The spikes in a frame at a rate of 0.
        random_units: Give each neuron a gain between 0.5 and 2 and an offset: ``true_gain``, ``true_offset``.
        troubles: All are off by default, and :meth:`parts` gives what they added. ``drift``: the deviation of a
            slow signal (1000 frames) that is added to each trace. ``bleaching``: over a stage, each trace plus 3
            fades by ``exp(-bleaching * k)``, with ``k`` between 0.5 and 1.5. ``artefacts``: so many signals with
            the time constant ``artefact_time`` (3 frames is motion, 100 neuropil) are added to all traces, with
            loadings up to 0.24. ``hidden_inputs``: so many signals (20 frames) enter the currents, with loadings
            of variance 1/3. ``glitches``: the share of the frames that get noise of deviation 3.

    Attributes:
        true_artefact_loadings: ``(observed, artefacts)``.
        true_hidden_loadings: ``(observed, hidden inputs)``.
        true_indicator_decay: ``(observed,)``.
    """

    def __init__(
        self,
        n_neurons: int,
        *,
        alpha: Any,
        alpha_jitter: float,
        n_observed: int | None,
        input_noise: float,
        input_noise_kind: str,
        conversion_noise: float,
        conversion_noise_kind: str,
        seed: int,
        chunk_frames: int | None,
        measurement: str = "exact",
        measurement_noise: float = 0.1,
        indicator_decay: Any = 10.0,
        mean_count: float = 1.0,
        random_units: bool = False,
        **troubles: Any,
    ) -> None:
        super().__init__(chunk_frames)
        self.n_neurons, self.seed = positive_integer("n_neurons", n_neurons), positive_integer("seed", seed, 0)
        self.n_observed = n_neurons if n_observed is None else positive_integer("n_observed", n_observed)
        if self.n_observed > n_neurons:
            raise InputError(f"n_observed ({n_observed}) cannot exceed n_neurons ({n_neurons}).")
        check_noise("input_noise", input_noise, input_noise_kind)
        check_noise("conversion_noise", conversion_noise, conversion_noise_kind)
        self._noises = ((input_noise, input_noise_kind), (conversion_noise, conversion_noise_kind))
        self._alpha = as_alpha(alpha, n_neurons)
        if non_negative("alpha_jitter", alpha_jitter):
            scatter = torch.from_numpy(self.rng("alpha").normal(0, alpha_jitter, n_neurons))
            self._alpha = (self._alpha + scatter).clamp(min=self._alpha / 10).clamp(max=1)
        self._troubles = Troubles(**troubles)
        artefact_loadings, self._hidden_loadings = self._troubles.loadings(n_neurons, self.rng("loadings"))
        self.true_artefact_loadings = artefact_loadings[: self.n_observed]
        self.true_hidden_loadings = self._hidden_loadings[: self.n_observed]
        self.true_indicator_decay = decay = as_decays(indicator_decay, n_neurons, self.n_observed)
        self._instrument = Instrument(measurement, measurement_noise, decay, mean_count, random_units)
        self.true_gain, self.true_offset = self._instrument.units(self.n_observed, self.rng("units"))
        self._simulations: dict[str, Simulation] = {}
        self._recordings: dict[str, Tensor] = {}

    def rng(self, stream: str) -> np.random.Generator:
        """Independent random numbers for each stream, such as ``"weights"``, ``"alpha"`` or a stage."""
        return np.random.default_rng([self.seed, _STREAMS.index(stream)])

    @abstractmethod
    def build_generator(self, alpha: Tensor) -> Network:
        """The true network, in float64."""

    @abstractmethod
    def simulate_stage(self, stage: str, rng: np.random.Generator) -> Simulation:
        """The trials for ``"train"``, ``"val"`` or ``"test"``."""

    @cached_property
    def generator(self) -> Network:
        """The true network."""
        return self.build_generator(self._alpha).requires_grad_(False)

    def run(
        self,
        initial_rates: Tensor,
        n_steps: int,
        inputs: Tensor | None,
        rng: np.random.Generator,
        stage: str = "train",
    ) -> Simulation:
        """Run the generator from ``(trials, neurons)`` states, with its noise and the stage's hidden inputs."""
        shape = (len(initial_rates), n_steps, self.n_neurons)
        before, after = (
            torch.from_numpy(draw_noise(rng, shape, *noise)) if noise[0] else None for noise in self._noises
        )
        if self._troubles.hidden_inputs:
            common = (
                self._troubles.draw_hidden_inputs(*shape[:2], self.rng(f"{stage} hidden"))
                @ self._hidden_loadings.T
            )
            before = common if before is None else before + common
        rates = self.generator.simulate(
            initial_rates, n_steps, inputs, extra_currents=before, conversion_noise=after
        )
        return Simulation(rates, inputs)

    def simulation(self, stage: str = "train") -> Simulation:
        """The trials of a stage, with the unobserved neurons too."""
        if stage not in self._simulations:
            self._simulations[stage] = self.simulate_stage(stage, self.rng(stage))
        return self._simulations[stage]

    def parts(self, stage: str = "train") -> Parts:
        """The true ``drift``, ``bleaching``, ``artefact`` and ``glitches`` of a stage, on the scale of rates."""
        n_trials, n_frames, _ = self.simulation(stage).rates.shape
        return self._troubles.draw_parts(
            n_trials, n_frames, self.true_artefact_loadings, self.rng(f"{stage} parts")
        )

    def recorded(self, stage: str = "train") -> Tensor:
        """The observed neurons' trials of a stage, as the measurement gives them."""
        if stage not in self._recordings:
            rates, rng = self.simulation(stage).rates[..., : self.n_observed], self.rng(f"{stage} samples")
            parts = self.parts(stage)
            self._recordings[stage] = self._instrument.record(rates, parts, self.true_gain, self.true_offset, rng)
        return self._recordings[stage]

    def trials(self, stage: str) -> Trials:
        stage = "test" if stage == "predict" else stage
        return Trials.build(self.recorded(stage), self.simulation(stage).inputs)

    @property
    def activity(self) -> Tensor:
        """The recorded training trials, ``(trials, steps + 1, observed)``, as ``fit`` takes them."""
        return self.recorded()

    @property
    def true_rates(self) -> Tensor:
        """The rates behind :attr:`activity`."""
        return self.simulation().rates[..., : self.n_observed]

    @property
    def inputs(self) -> Tensor | None:
        """The training trials' inputs, ``(trials, steps, inputs)``."""
        return self.simulation().inputs

    @property
    def true_drift(self) -> Tensor:
        """What drift added to :attr:`activity`, in its units."""
        return self.true_gain * self.parts().drift

    @property
    def true_bleaching(self) -> Tensor:
        """The share of the fluorescence that is left, laid out as :attr:`activity`."""
        return self.parts().bleaching

    @property
    def true_artefact(self) -> Tensor:
        """What the artefacts added to :attr:`activity`, in its units."""
        return self.true_gain * self.parts().artefact

    @property
    def true_glitches(self) -> Tensor:
        """``(trials, steps + 1)``: whether a training frame is a glitch."""
        return self.parts().glitches.any(-1)

    @property
    def true_hidden_inputs(self) -> Tensor:
        """``(trials, steps, hidden inputs)``, of the training trials."""
        n_trials, n_frames, _ = self.true_rates.shape
        return self._troubles.draw_hidden_inputs(n_trials, n_frames - 1, self.rng("train hidden"))

    @property
    def true_weight(self) -> Tensor:
        """The generator's recurrent weights among the observed neurons."""
        return self.generator.recurrent_weight[: self.n_observed, : self.n_observed]

    @property
    def true_input_weight(self) -> Tensor:
        return self.generator.input_weight[: self.n_observed]

    @property
    def true_alpha(self) -> Tensor:
        return self._alpha[: self.n_observed]
