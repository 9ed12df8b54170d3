"""The kinds of noisy measurement."""

from typing import Any

from torch import Tensor

from cornn_lightning.data.survey import survey_of
from cornn_lightning.data.trials import Trials
from cornn_lightning.errors import InputError
from cornn_lightning.model.measurement import Measurement
from cornn_lightning.optim.settings import non_negative


class Gaussian(Measurement):
    """White noise of a constant level. The rates behind it are fitted together with the weights.

    A subclass is a new kind, which ``measurement=`` takes by its class's name in lower case. It may replace
    ``response``, ``relative_variance``, ``negative_log_likelihood`` and ``calibrate``; autograd does the rest.
    """

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        SENSORS[cls.__name__.lower()] = cls


SENSORS: dict[str, type[Gaussian]] = {"gaussian": Gaussian}


class Calcium(Gaussian):
    """The same behind an indicator: ``trace' = k trace + (1 - k) rates'``, with ``k = exp(-dt / decay)``."""

    has_indicator = True


class Poisson(Gaussian):
    """Spike counts, by the quasi-likelihood whose variance is proportional to the expected count."""

    def calibrate(self, trials: Trials) -> None:
        survey_of(trials).check_counts()
        self.counts.fill_(True)
        self.smoothing.fill_(trials.smoothing)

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
