"""The kinds of noisy measurement. Each says how likely a sample is, given the value that is expected of it."""

import math
from typing import Any, ClassVar

import torch
from torch import Tensor

from cornn_lightning.data.survey import survey_of
from cornn_lightning.data.trials import Trials
from cornn_lightning.errors import InputError
from cornn_lightning.model.measurement import Measurement
from cornn_lightning.optim.settings import non_negative

SENSORS: dict[str, type["Sensor"]] = {}
LOW_RANK_KINDS = ("gaussian", "calcium", "poisson")


class Sensor(Measurement):
    """A measurement with noise. The rates behind it are fitted together with the weights.

    In :meth:`log_prob` and :meth:`variance`, values are shares of the neuron's range, ``(1 + rate) / 2``, and
    ``dispersion`` says how large its noise is.

    Attributes:
        memory: The shares per frame that are kept by the averages of a neuron's own past errors, from which a
            low-rank model predicts its noise. The last is its drift.
        most_weight: What each of those may be multiplied by, if it is the only one.
        is_multiplicative: Whether those errors scale the expected value, and do not add to it.
    """

    memory: ClassVar[tuple[float, ...]]
    most_weight: ClassVar[tuple[float, ...]]
    is_multiplicative: ClassVar[bool]

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        SENSORS[cls.__name__.lower()] = cls

    def variance(self, expected: Tensor, dispersion: Tensor) -> Tensor:
        """Of a sample."""
        raise NotImplementedError

    def draw(self, expected: Tensor, dispersion: Tensor, generator: torch.Generator) -> Tensor:
        """Samples, the same on every device."""
        return expected + dispersion.sqrt() * torch.randn(expected.shape, generator=generator).to(expected)


class Gaussian(Sensor):
    """Noise of a constant level.

    A subclass is a new kind for full rank, which ``measurement=`` takes by its class's name in lower case. It may
    replace ``response``, ``relative_variance``, ``negative_log_likelihood`` and ``calibrate``; autograd does the
    rest.
    """

    memory, most_weight, is_multiplicative = (1e-3, 0.7, 0.95, 0.99), (0.9, 0.99, 0.99, 0.99), False

    def log_prob(
        self, samples: Tensor, expected: Tensor, dispersion: Tensor, uncertainty: Tensor | float = 0
    ) -> Tensor:
        return (samples - expected).square_().add_(uncertainty).div_(dispersion).add_(
            (2 * math.pi * dispersion).log()
        ) / -2

    def variance(self, expected: Tensor, dispersion: Tensor) -> Tensor:
        return dispersion


class Calcium(Gaussian):
    """The same behind an indicator: ``trace' = k trace + (1 - k) rates'``, with ``k = exp(-dt / decay)``."""

    has_indicator = True


class Poisson(Sensor):
    """Spike counts. ``dispersion`` is the size of one spike.

    The full-rank fit uses the quasi-likelihood whose variance is proportional to the expected count.
    """

    memory, most_weight, is_multiplicative = (0.99,), (0.99,), True

    def calibrate(self, trials: Trials) -> None:
        survey_of(trials).check_counts()
        self.counts.fill_(True)
        self.smoothing.fill_(trials.smoothing)

    def log_prob(
        self, samples: Tensor, expected: Tensor, dispersion: Tensor, uncertainty: Tensor | float = 0
    ) -> Tensor:
        counts, mean = samples / dispersion, expected / dispersion
        log_mean = mean.log().sub_(uncertainty / expected.square(), alpha=0.5)
        return log_mean.mul_(counts).sub_(mean).sub_(torch.lgamma(counts + 1))

    def variance(self, expected: Tensor, dispersion: Tensor) -> Tensor:
        return expected * dispersion

    def draw(self, expected: Tensor, dispersion: Tensor, generator: torch.Generator) -> Tensor:
        return torch.poisson((expected / dispersion).clamp(min=0).cpu(), generator).to(expected) * dispersion

    def relative_variance(self, expected: Tensor, mean: Tensor) -> Tensor:
        # A rate fitted near zero would otherwise give its samples all the weight.
        return expected.div_(mean.clamp(min=1e-6)).clamp_(min=0.3)


def check_kind(measurement: str) -> None:
    """Refuse a name that no kind of measurement has."""
    if measurement not in (known := ("auto", "exact", "filtered", *SENSORS)):
        raise InputError(
            f"measurement must be one of {', '.join(map(repr, known))}; got {measurement!r}. If that is a kind of "
            "your own, import the file that defines its class first."
        )


def checked_decay(decay: Any, measurement: str) -> float | str | None:
    """``indicator_decay`` as a plain value."""
    check_kind(measurement)
    if decay is not None and not SENSORS.get(measurement, Gaussian).has_indicator:
        raise InputError(f"indicator_decay is for measurement='calcium'. Leave it out with {measurement!r}.")
    if decay is None or (isinstance(decay, str) and decay == "auto"):
        return decay and "auto"
    if not non_negative("indicator_decay", decay):
        raise InputError("indicator_decay must be above 0. Without an indicator, use measurement='gaussian'.")
    return float(decay)
