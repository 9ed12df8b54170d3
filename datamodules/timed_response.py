"""The timed-response task of the paper's Figs. 4 and 5."""

from typing import Any

import numpy as np
import torch

from cornn_lightning.data.checks import positive_integer
from cornn_lightning.datamodules.generator import Simulation, arguments_for_base
from cornn_lightning.datamodules.task import TaskDataModule
from cornn_lightning.datamodules.task_training import Recipe, Task
from cornn_lightning.optim.settings import check_choice, non_negative

# Times are shares of the trial, which in the paper lasts 1000 frames of 1 ms.
_CUE_END, _RESPONSE_TIME, _RESPONSE_WIDTH, _DISTRACTOR_LENGTH = 0.1, 0.5, 0.02, 0.01
DISTRACTORS = {"strong": (0.4, 10.0), "weak": (0.2, 0.5), "none": (0.0, 0.0)}
"""The onset of each, and its strength as a multiple of the cue's."""


class TimedResponseDataModule(TaskDataModule):
    """A leaky-current network that answers a cue in frames 0 to 100 with a Gaussian pulse at frame 500.

    Test trials have no noise, and a distractor on the cue's input that neither the generator's training nor
    the training trials contain. With another ``n_steps`` all times scale alike. See :class:`TaskDataModule` and
    :class:`GeneratorDataModule` for the other arguments.

    Args:
        distractor: Of the test trials: ``"strong"`` (ten times the cue in frames 400 to 410; Fig. 5),
            ``"weak"`` (half the cue in frames 200 to 210; Fig. 4) or ``"none"``.
        g: The gain of the recurrent weights before training.
        published: Start as the paper's generator does: all weights Xavier-uniform, so that those of the input are
            small, and trials uniform in [-0.5, 0.5].
    """

    n_inputs = 1

    def __init__(
        self,
        n_neurons: int = 500,
        n_trials: int = 50,
        *,
        distractor: str = "strong",
        g: float = 1.0,
        n_steps: int = 1000,
        alpha: Any = 0.1,
        alpha_jitter: float = 0.0,
        n_observed: int | None = None,
        input_noise: float = 0.1,
        input_noise_kind: str = "gaussian",
        conversion_noise: float = 0.0,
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
        max_training_steps: int = 1000,
        cache_dir: str | None = None,
        published: bool = False,
    ) -> None:
        check_choice("distractor", distractor, tuple(DISTRACTORS))
        self.distractor, n_steps = distractor, positive_integer("n_steps", n_steps, least=20)
        goal = 0.9 if published else 0.95  # behind small input weights, noise blurs the timing
        g, published = non_negative("g", g), bool(published)
        self.recipe = Recipe("current", g, input_noise=0.1, batch_size=8, lr=0.1, goal=goal, xavier=published)
        super().__init__(**arguments_for_base(locals(), "distractor", "g", "published", "goal"))

    def draw_task(self, n_trials: int, rng: np.random.Generator) -> Task:
        step = torch.arange(self.n_steps, dtype=torch.float64).unsqueeze(1)
        cue = (step < round(_CUE_END * self.n_steps)).double()
        response = torch.exp(-0.5 * (((step + 1) / self.n_steps - _RESPONSE_TIME) / _RESPONSE_WIDTH) ** 2)
        shape = (n_trials, self.n_neurons)
        if self.recipe.xavier:
            initial = torch.from_numpy(rng.uniform(-0.5, 0.5, shape))
        else:
            initial = torch.from_numpy(rng.normal(0, 0.1, shape)).tanh()
        return Task(initial, cue.repeat(n_trials, 1, 1), response.repeat(n_trials, 1, 1))

    def distractor_trials(self, distractor: str, n_trials: int = 3) -> Simulation:
        """Test trials, without noise, with the ``"strong"`` or the ``"weak"`` distractor, or with ``"none"``."""
        check_choice("distractor", distractor, tuple(DISTRACTORS))
        initial, inputs, _ = self.draw_task(positive_integer("n_trials", n_trials), self.rng("test"))
        onset, strength = DISTRACTORS[distractor]
        first = round(onset * self.n_steps)
        inputs[:, first : first + max(round(_DISTRACTOR_LENGTH * self.n_steps), 1)] += strength
        return Simulation(self.generator.simulate(initial, self.n_steps, inputs), inputs)

    def simulate_stage(self, stage: str, rng: np.random.Generator) -> Simulation:
        if stage == "test":
            return self.distractor_trials(self.distractor, self.trials_in(stage))
        return super().simulate_stage(stage, rng)
