"""What a laboratory's recording holds beside the network and white noise."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from scipy.signal import lfilter
from torch import Tensor

from cornn_lightning.data.checks import positive_integer
from cornn_lightning.errors import InputError
from cornn_lightning.optim.settings import non_negative

_DRIFT_FRAMES, _HIDDEN_INPUT_FRAMES = 1000, 20
_BASELINE, _LARGEST_ARTEFACT_LOADING, _GLITCH_DEVIATION = 3.0, 0.24, 3.0


def slow_signals(rng: np.random.Generator, shape: tuple[int, int, int], frames: float) -> Tensor:
    """``(trials, frames, signals)`` of deviation 1, with ``x[t] = exp(-1 / frames) x[t - 1] + noise``.

    The trials follow each other in time.
    """
    kept, noise = math.exp(-1 / frames), rng.standard_normal((shape[0] * shape[1], shape[2]))
    noise[1:] *= math.sqrt(1 - kept**2)
    return torch.from_numpy(lfilter([1], [1, -kept], noise, axis=0) if noise.size else noise).reshape(shape)


class Parts(NamedTuple):
    """The troubles of one session: each ``(trials, frames, neurons)``, on the scale of rates."""

    drift: Tensor
    bleaching: Tensor
    """The share of the fluorescence that is left."""
    artefact: Tensor
    glitches: Tensor

    def spoil(self, traces: Tensor) -> Tensor:
        """``bleaching * (traces + 3) - 3 + drift + artefact + glitches``."""
        if not (self.drift.any() or self.artefact.any() or self.glitches.any() or (self.bleaching < 1).any()):
            return traces
        return traces + (self.bleaching - 1) * (traces + _BASELINE) + self.drift + self.artefact + self.glitches


@dataclass(frozen=True)
class Troubles:
    """The arguments of :class:`GeneratorDataModule` of the same names."""

    drift: float = 0.0
    bleaching: float = 0.0
    artefacts: int = 0
    artefact_time: float = 3.0
    hidden_inputs: int = 0
    glitches: float = 0.0

    def __post_init__(self) -> None:
        for name in ("drift", "bleaching"):
            non_negative(name, getattr(self, name))
        for name in ("artefacts", "hidden_inputs"):
            positive_integer(name, getattr(self, name), least=0)
        if not non_negative("artefact_time", self.artefact_time):
            raise InputError("artefact_time is a time constant in frames, above 0; got 0.")
        if non_negative("glitches", self.glitches) > 1:
            raise InputError(f"glitches is a share of the frames, in [0, 1]; got {self.glitches}.")

    def loadings(self, n_neurons: int, rng: np.random.Generator) -> tuple[Tensor, Tensor]:
        """``(neurons, artefacts)`` and ``(neurons, hidden inputs)``."""
        first, second = _apart(rng, 2)
        artefact = first.uniform(0, _LARGEST_ARTEFACT_LOADING, (n_neurons, self.artefacts))
        return torch.from_numpy(artefact), torch.from_numpy(
            second.normal(0, 3**-0.5, (n_neurons, self.hidden_inputs))
        )

    def draw_hidden_inputs(self, n_trials: int, n_steps: int, rng: np.random.Generator) -> Tensor:
        return slow_signals(rng, (n_trials, n_steps, self.hidden_inputs), _HIDDEN_INPUT_FRAMES)

    def draw_parts(self, n_trials: int, n_frames: int, loadings: Tensor, rng: np.random.Generator) -> Parts:
        """Those of one session, given the artefacts' loadings. What is absent takes no memory."""
        shape, total = (n_trials, n_frames, len(loadings)), n_trials * n_frames
        for_drift, for_bleaching, for_artefact, for_glitches = _apart(rng, 4)
        drift = artefact = glitches = loadings.new_zeros(()).expand(shape)
        bleaching = loadings.new_ones(()).expand(shape)
        if self.drift:
            drift = self.drift * slow_signals(for_drift, shape, _DRIFT_FRAMES)
        if self.bleaching:
            exponent = np.outer(
                np.arange(total) / total, self.bleaching * for_bleaching.uniform(0.5, 1.5, shape[2])
            )
            bleaching = torch.from_numpy(np.exp(-exponent)).reshape(shape)
        if self.artefacts:
            artefact = slow_signals(for_artefact, (*shape[:2], self.artefacts), self.artefact_time) @ loadings.T
        if self.glitches:
            noise = np.zeros((total, shape[2]))
            frames = for_glitches.choice(total, round(self.glitches * total), replace=False)
            noise[frames] = for_glitches.normal(0, _GLITCH_DEVIATION, (len(frames), shape[2]))
            glitches = torch.from_numpy(noise).reshape(shape)
        return Parts(drift, bleaching, artefact, glitches)


def _apart(rng: np.random.Generator, count: int) -> list[np.random.Generator]:
    """Independent generators, so that adding one trouble leaves the others as they were."""
    return [np.random.default_rng(seed) for seed in rng.integers(2**62, size=count)]
