"""What the generators that are trained on a task share."""

from abc import abstractmethod
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from cornn_lightning.data.checks import positive_integer
from cornn_lightning.datamodules.cache import Tensors, cache_folder, load_or_build
from cornn_lightning.datamodules.generator import GeneratorDataModule, Simulation
from cornn_lightning.datamodules.task_training import Recipe, Task, train_on_task
from cornn_lightning.errors import InputError
from cornn_lightning.model.dynamics import Network

_TRAINING_VERSION = 1  # raise it when the code of a task or of its training changes, to retire cached generators


class TaskDataModule(GeneratorDataModule):
    """Trials of a network that is trained, on first use, until it performs a task.

    The trained network is cached. It does not depend on the number of trials, the noise or ``n_observed``, so
    these can be varied for free. Validation and test have a fifth as many trials as training, and at least 3.

    Args:
        n_trials: The training trials.
        n_steps: The steps of each trial, which has one more frame.
        max_training_steps: Training gives up, with an error, after this many steps of Adam.
        cache_dir: By default ``$CORNN_CACHE_DIR``, or else ``~/.cache/cornn_lightning``.
        shared: The arguments of :class:`GeneratorDataModule`.
    """

    recipe: Recipe
    n_inputs: int

    def __init__(
        self, *, n_trials: int, n_steps: int, max_training_steps: int, cache_dir: str | None, **shared: Any
    ) -> None:
        super().__init__(**shared)
        self.n_trials, self.n_steps = positive_integer("n_trials", n_trials), positive_integer("n_steps", n_steps)
        self.max_training_steps = positive_integer("max_training_steps", max_training_steps)
        self.cache_dir = cache_folder(cache_dir)

    @abstractmethod
    def draw_task(self, n_trials: int, rng: np.random.Generator) -> Task:
        """New trials of the task."""

    def task_settings(self) -> dict[str, Any]:
        """Everything that the trained network depends on."""
        return {
            "version": _TRAINING_VERSION,
            # What is left at its default is left out, so that generators in the cache stay valid.
            "recipe": {name: value for name, value in self.recipe._asdict().items() if value is not False},
            "alpha": self._alpha.tolist(),
            **{name: getattr(self, name) for name in ("n_inputs", "n_steps", "max_training_steps", "seed")},
        }

    @cached_property
    def _trained(self) -> Tensors:
        def train() -> Tensors:
            rng = self.rng("weights")
            return train_on_task(self.draw_task, self._alpha, self.recipe, self.max_training_steps, rng)

        return load_or_build(self.cache_dir, type(self).__name__, self.task_settings(), train)

    def prepare_data(self) -> None:
        """Lightning calls this in one process, so that the others find the generator in the cache."""
        _ = self._trained

    def build_generator(self, alpha: Tensor) -> Network:
        network = Network(self.n_neurons, self.n_inputs, alpha=alpha, dynamics=self.recipe.dynamics).double()
        network.linear.load_state_dict({"weight": self._trained["weight"]})
        return network

    @property
    def readout(self) -> Tensor:
        """``(outputs, neurons)``: the generator's output is ``rates @ readout.T``."""
        return self._trained["readout"].double()

    @property
    def task_r2(self) -> float:
        """How well the generator's output matched the task's targets, on new trials, when training ended."""
        return float(self._trained["r2"])

    @cached_property
    def observed_readout(self) -> Tensor:
        """The readout, or if some neurons are hidden, its least-squares stand-in from the training trials."""
        if self.n_observed == self.n_neurons:
            return self.readout
        rates = self.simulation().rates.flatten(0, 1)
        return torch.linalg.lstsq(rates[:, : self.n_observed], rates @ self.readout.T, driver="gelsd").solution.T

    def output(self, rates: Tensor) -> Tensor:
        """The output ``(..., outputs)`` for rates of all neurons, or of the observed ones as a fit gives them."""
        if rates.shape[-1] not in (self.n_neurons, self.n_observed):
            raise InputError(
                f"The last axis of rates must hold the {self.n_observed} observed neurons, or all "
                f"{self.n_neurons}; got shape {tuple(rates.shape)}."
            )
        readout = self.readout if rates.shape[-1] == self.n_neurons else self.observed_readout
        return rates @ readout.T.to(rates)

    def trials_in(self, stage: str) -> int:
        """How many trials a stage has."""
        return self.n_trials if stage == "train" else max(self.n_trials // 5, 3)

    def task(self, stage: str = "train") -> Task:
        """The starts, inputs and target outputs of a stage's trials, without any distractor."""
        return self.draw_task(self.trials_in(stage), self.rng(stage))

    def simulate_stage(self, stage: str, rng: np.random.Generator) -> Simulation:
        initial_rates, inputs, _ = self.draw_task(self.trials_in(stage), rng)
        return self.run(initial_rates, self.n_steps, inputs, rng, stage)
