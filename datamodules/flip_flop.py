"""The k-bit flip-flop (Sussillo and Barak 2013), as in the paper's Figs. S7 to S9."""

from typing import Any

import numpy as np
import torch
from scipy.signal import lfilter

from cornn_lightning.data.checks import positive_integer
from cornn_lightning.datamodules.generator import arguments_for_base
from cornn_lightning.datamodules.task import TaskDataModule
from cornn_lightning.datamodules.task_training import Recipe, Task

_SHORTEST_PULSE, _FRAMES_BETWEEN_PULSES = 3, 30


class FlipFlopDataModule(TaskDataModule):
    """A leaky-rate network with an input and an output for each bit. Each output holds its last pulse's sign.

    Every trial begins with a pulse on every bit; after that a bit gets one about every 30 frames. The noise and
    alpha are those of Fig. S7. ``FlipFlopDataModule(n_neurons=32)`` trains in a second or two. See
    :class:`TaskDataModule` and :class:`GeneratorDataModule` for the other arguments.

    Args:
        n_bits: The bits; the trained network has ``2 ** n_bits`` stable states.
    """

    recipe = Recipe("rate", g=1.0, input_noise=0.05, batch_size=32, lr=0.5, goal=0.99)

    def __init__(
        self,
        n_neurons: int = 200,
        n_trials: int = 200,
        *,
        n_bits: int = 3,
        n_steps: int = 100,
        alpha: Any = 0.9,
        alpha_jitter: float = 0.0,
        n_observed: int | None = None,
        input_noise: float = 1e-2,
        input_noise_kind: str = "gaussian",
        conversion_noise: float = 1e-3,
        conversion_noise_kind: str = "gaussian",
        seed: int = 0,
        chunk_frames: int | None = None,
        measurement: str = "exact",
        measurement_noise: float = 0.1,
        indicator_decay: Any = 10.0,
        mean_count: float = 1.0,
        random_units: bool = False,
        drift: float = 0.0,
        bleaching: float = 0.0,
        artefacts: int = 0,
        artefact_time: float = 3.0,
        hidden_inputs: int = 0,
        glitches: float = 0.0,
        max_training_steps: int = 3000,
        cache_dir: str | None = None,
    ) -> None:
        self.n_inputs = self.n_bits = positive_integer("n_bits", n_bits)
        super().__init__(**arguments_for_base(locals(), "n_bits"))

    def draw_task(self, n_trials: int, rng: np.random.Generator) -> Task:
        # Neither pulses nor outputs are quicker than a neuron's leak.
        leak = float(self._alpha.mean())
        pulse_frames = max(_SHORTEST_PULSE, round(1 / leak))
        shape = (n_trials, -(-self.n_steps // pulse_frames), self.n_bits)
        pulsed = rng.random(shape) < pulse_frames / _FRAMES_BETWEEN_PULSES
        pulsed[:, 0] = True
        signs = rng.choice([-1.0, 1.0], shape)
        latest = np.maximum.accumulate(pulsed * np.arange(shape[1])[:, None], axis=1)
        inputs, held = (
            slots.repeat(pulse_frames, axis=1)[:, : self.n_steps]
            for slots in (signs * pulsed, np.take_along_axis(signs, latest, axis=1))
        )
        targets = lfilter([leak], [1, leak - 1], held, axis=1)
        return Task(*map(torch.from_numpy, (rng.uniform(-1, 1, (n_trials, self.n_neurons)), inputs, targets)))
