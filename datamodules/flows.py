"""Populations that follow a known flow in the plane."""

from collections.abc import Callable

import numpy as np
import torch
from scipy.signal import lfilter

from cornn_lightning.data.checks import positive_integer
from cornn_lightning.data.recording import Recording
from cornn_lightning.datamodules.recording import RecordingDataModule
from cornn_lightning.optim.settings import check_choice

_DT, _INDICATOR_FRAMES, _TRACE_NOISE = 0.05, 10, 0.3
# The velocity of z = x + iy per second, and the deviation of the white noise that is added to it.
_FLOWS: dict[str, tuple[Callable[[complex], complex], float]] = {
    "wells": (lambda z: complex(2 * (z.real - z.real**3), -2 * z.imag), 0.7),
    "cycle": (lambda z: 2 * z * (1 - abs(z) ** 2 + 1j), 0.4),
    "ring": (lambda z: 3 * z * (1 - abs(z) ** 2), 0.4),
    "line": (lambda z: complex(4 * (min(max(z.real, -1.2), 1.2) - z.real), -2 * z.imag), 0.4),
    "spiral": (lambda z: (3j - 1) * z, 0.8),
}


class FlowDataModule(RecordingDataModule):
    """Neurons that are tuned to a noisy state in the plane, in frames of 50 ms. They are no network themselves.

    A neuron's rate is 4 to 25 Hz times the softplus of a random linear function of the state.

    Args:
        flow: ``"wells"`` (two), ``"cycle"`` (with a period of 3.14 s), ``"ring"``, ``"line"``, or a damped
            ``"spiral"``.
        n_neurons: The recorded neurons.
        n_frames: Of the one trial.
        measurement: ``"poisson"`` for spike counts, or ``"calcium"`` for those behind an indicator and noise.
        seed: For the tuning and all the noise.
        validation: The share that is held out for validation and test.
        chunk_frames: The frames in a batch.

    Attributes:
        states: ``(frames, 2)``.
        rates: ``(frames, neurons)``, in spikes per frame.
        recording: For ``fit``. Its behaviour is the state's angle on a ring or a cycle, and else the state.
    """

    def __init__(
        self,
        flow: str = "ring",
        n_neurons: int = 45,
        n_frames: int = 10_000,
        *,
        measurement: str = "poisson",
        seed: int = 0,
        validation: float = 0.2,
        chunk_frames: int | None = None,
    ) -> None:
        check_choice("flow", flow, tuple(_FLOWS))
        check_choice("measurement", measurement, ("poisson", "calcium"))
        n, rng = positive_integer("n_neurons", n_neurons), np.random.default_rng(positive_integer("seed", seed, 0))
        (velocity, noise), path = _FLOWS[flow], [1 + 0j]
        for kick in rng.normal(0, noise * _DT**0.5, (positive_integer("n_frames", n_frames, 2) - 1, 2)) @ [1, 1j]:
            path.append(path[-1] + _DT * velocity(path[-1]) + kick)
        states = np.column_stack([np.real(path), np.imag(path)])
        rates = (
            _DT
            * rng.uniform(4, 25, n)
            * np.logaddexp(0, states @ rng.normal(0, 1.5, (2, n)) + rng.normal(0, 0.7, n))
        )
        activity = rng.poisson(rates).astype(np.float32)
        if measurement == "calcium":
            kept = np.exp(-1 / _INDICATOR_FRAMES)
            traces = lfilter([1 - kept], [1, -kept], activity, axis=0, zi=kept * rates[:1])[0]
            activity = rng.normal(traces, _TRACE_NOISE * traces.std(0)).astype(np.float32)
        self.states, self.rates = torch.from_numpy(states), torch.from_numpy(rates)
        self.recording = Recording(
            activity, _DT, behaviour=np.angle(path) if flow in ("ring", "cycle") else states
        )
        super().__init__(self.recording, validation=validation, chunk_frames=chunk_frames)
