"""How a generator's rates are recorded."""

import math
from dataclasses import dataclass

import numpy as np
import torch
from scipy.signal import lfilter
from torch import Tensor

from cornn_lightning.errors import InputError
from cornn_lightning.optim.settings import check_choice, non_negative

_GAINS = (0.5, 2.0)


@dataclass(frozen=True)
class Instrument:
    """The arguments of :class:`GeneratorDataModule` that concern the measurement."""

    kind: str
    noise: float
    indicator_decay: float
    mean_count: float
    random_units: bool

    def __post_init__(self) -> None:
        check_choice("measurement", self.kind, ("exact", "gaussian", "calcium", "poisson"))
        non_negative("measurement_noise", self.noise)
        for name in ("indicator_decay", "mean_count"):
            if not non_negative(name, getattr(self, name)):
                raise InputError(f"{name} must be above 0; got 0.")
        if self.random_units and self.kind == "poisson":
            raise InputError("Spike counts have no gain or offset. Leave out random_units, and set mean_count.")

    def units(self, n_neurons: int, rng: np.random.Generator) -> tuple[Tensor, Tensor]:
        """Each neuron's gain and offset."""
        if self.random_units:
            return torch.from_numpy(rng.uniform(*_GAINS, n_neurons)), torch.from_numpy(rng.normal(size=n_neurons))
        ones = torch.ones(n_neurons, dtype=torch.float64)
        return (self.mean_count * ones,) * 2 if self.kind == "poisson" else (ones, 0 * ones)

    def record(self, rates: Tensor, gain: Tensor, offset: Tensor, rng: np.random.Generator) -> Tensor:
        """From ``(trials, frames, neurons)`` rates."""
        if self.kind == "poisson":
            return torch.from_numpy(rng.poisson((gain * rates + offset).clamp(min=0).numpy())).double()
        if self.kind == "calcium":
            kept, values = math.exp(-1 / self.indicator_decay), rates.numpy()
            rates = torch.from_numpy(lfilter([1 - kept], [1, -kept], values, axis=1, zi=kept * values[:, :1])[0])
        if self.kind != "exact":
            rates = rates + torch.from_numpy(rng.normal(0, self.noise, rates.shape))
        return gain * rates + offset if self.random_units else rates
