"""The paper's randomly connected chaotic network."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from cornn_lightning.data.checks import positive_integer
from cornn_lightning.datamodules.generator import GeneratorDataModule, Simulation, arguments_for_base
from cornn_lightning.errors import InputError
from cornn_lightning.model.dynamics import Network


class ChaoticDataModule(GeneratorDataModule):
    """Weights from ``N(0, g^2 / n)`` with a zero diagonal, and trials that start uniformly in [-1, 1].

    The defaults are those of the paper's Fig. S2A. Validation and test trials are new runs of the same
    network, a fifth as long. See :class:`GeneratorDataModule` for the arguments that all generators share.

    Args:
        n_steps: The steps of each training trial, which has one more frame.
        n_trials: The training trials.
        g: The gain; above 1 the network is chaotic.
        n_inputs: Inputs, with weights from ``N(0, g^2)``.
        input_level: The inputs' standard deviation.
        constant_input: Hold every input at ``input_level`` instead, as in Fig. S1.
        dynamics: ``"rate"`` or ``"current"``.
        weight: Recurrent weights of your own, in place of the random ones.
    """

    def __init__(
        self,
        n_neurons: int = 200,
        n_steps: int = 3000,
        *,
        n_trials: int = 1,
        alpha: Any = 0.1,
        g: float = 3.0,
        n_inputs: int = 0,
        input_level: float = 0.1,
        constant_input: bool = False,
        dynamics: str = "rate",
        weight: Any = None,
        input_noise: float = 1e-2,
        input_noise_kind: str = "gaussian",
        conversion_noise: float = 1e-4,
        conversion_noise_kind: str = "gaussian",
        alpha_jitter: float = 0.0,
        n_observed: int | None = None,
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
    ) -> None:
        own = ("n_steps", "n_trials", "g", "n_inputs", "input_level", "constant_input", "dynamics", "weight")
        super().__init__(**arguments_for_base(locals(), "own", *own))
        self.n_steps, self.n_trials = positive_integer("n_steps", n_steps), positive_integer("n_trials", n_trials)
        self.n_inputs = positive_integer("n_inputs", n_inputs, least=0)
        self.g, self.dynamics, self.input_level, self.constant_input = g, dynamics, input_level, constant_input
        self._weight = None if weight is None else torch.as_tensor(weight)
        if self._weight is not None and self._weight.shape != (n_neurons, n_neurons):
            raise InputError(f"weight must have shape {(n_neurons, n_neurons)}; got {tuple(self._weight.shape)}.")

    @torch.no_grad()
    def build_generator(self, alpha: Tensor) -> Network:
        n, rng = self.n_neurons, self.rng("weights")
        network = Network(n, self.n_inputs, alpha=alpha, dynamics=self.dynamics).double()
        drawn = torch.from_numpy(rng.normal(0, self.g / n**0.5, (n, n))).fill_diagonal_(0)
        network.recurrent_weight.copy_(drawn if self._weight is None else self._weight)
        network.input_weight.copy_(torch.from_numpy(rng.normal(0, self.g, (n, self.n_inputs))))
        return network

    def simulate_stage(self, stage: str, rng: np.random.Generator) -> Simulation:
        n_steps = self.n_steps if stage == "train" else max(self.n_steps // 5, 30)
        initial = torch.from_numpy(rng.uniform(-1, 1, (self.n_trials, self.n_neurons)))
        inputs = None
        if self.n_inputs:
            shape = (self.n_trials, n_steps, self.n_inputs)
            inputs = self.input_level * torch.from_numpy(
                np.ones(shape) if self.constant_input else rng.standard_normal(shape)
            )
        return self.run(initial, n_steps, inputs, rng, stage)
