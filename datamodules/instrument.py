"""How a generator's rates are recorded."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from scipy.signal import lfilter
from torch import Tensor

from cornn_lightning.data.arrays import as_tensor
from cornn_lightning.datamodules.troubles import Parts
from cornn_lightning.errors import InputError
from cornn_lightning.optim.settings import check_choice, non_negative

_GAINS = (0.5, 2.0)


def as_decays(decay: Any, n_neurons: int, n_observed: int) -> Tensor:
    """The indicator's time constant for each observed neuron."""
    decays = as_tensor(decay, "indicator_decay").double()
    if decays.shape not in ((), (n_neurons,), (n_observed,)) or not (decays.isfinite() & (decays > 0)).all():
        raise InputError(
            f"indicator_decay must be above 0: one number, or {n_observed} for the neurons; got {decay}."
        )
    return decays[:n_observed] if decays.ndim else decays.expand(n_observed)


@dataclass(frozen=True)
class Instrument:
    """The arguments of :class:`GeneratorDataModule` that concern the measurement."""

    kind: str
    noise: float
    indicator_decay: Tensor
    mean_count: float
    random_units: bool

    def __post_init__(self) -> None:
        check_choice("measurement", self.kind, ("exact", "gaussian", "calcium", "poisson"))
        non_negative("measurement_noise", self.noise)
        if not non_negative("mean_count", self.mean_count):
            raise InputError("mean_count must be above 0; got 0.")
        if self.random_units and self.kind == "poisson":
            raise InputError("Spike counts have no gain or offset. Leave out random_units, and set mean_count.")

    def units(self, n_neurons: int, rng: np.random.Generator) -> tuple[Tensor, Tensor]:
        """Each neuron's gain and offset."""
        if self.random_units:
            return torch.from_numpy(rng.uniform(*_GAINS, n_neurons)), torch.from_numpy(rng.normal(size=n_neurons))
        ones = torch.ones(n_neurons, dtype=torch.float64)
        return (self.mean_count * ones,) * 2 if self.kind == "poisson" else (ones, 0 * ones)

    def record(
        self, rates: Tensor, parts: Parts, gain: Tensor, offset: Tensor, rng: np.random.Generator
    ) -> Tensor:
        """From ``(trials, frames, neurons)`` rates."""
        if self.kind == "calcium":
            traces = rates.numpy().copy()
            for neuron, decay in enumerate(self.indicator_decay.tolist()):
                kept, own = math.exp(-1 / decay), traces[..., neuron]
                own[:] = lfilter([1 - kept], [1, -kept], own, zi=kept * own[:, :1])[0]
            rates = torch.from_numpy(traces)
        rates = parts.spoil(rates)
        if self.kind == "poisson":
            return torch.from_numpy(rng.poisson((gain * rates + offset).clamp(min=0).numpy())).double()
        if self.kind != "exact":
            rates = rates + torch.from_numpy(rng.normal(0, self.noise, rates.shape))
        return gain * rates + offset if self.random_units else rates
