"""How the network's rates become what was recorded."""

import copy

import torch
from torch import Tensor, nn

from cornn_lightning.data.chunk import Chunk
from cornn_lightning.data.survey import Survey
from cornn_lightning.data.trials import Trials
from cornn_lightning.model.leak import Dynamics

NORMALIZATIONS = ("none", "inputs", "range", "fitted", "standard")
DEVIATIONS_TO_SATURATION = 5.0  # puts nearly all of a recording where tanh is close to linear


class Measurement(nn.Module):
    """``activity = center + scale * (response(rates, through an indicator) + noise)``.

    It is the identity until :meth:`normalize` sets it. This class is the exact measurement, and the interface of
    the others: :class:`Gaussian` and its subclasses.

    Attributes:
        active: False for neurons that are silent or empty. They keep their place and have zero weights.
        noise: Each neuron's measurement noise as a deviation of its rate, if fitted; for counts, at its mean.
        counts: Whether the noise is that of counts, whose variance grows with the rate.
        indicators: The share of its value that each neuron's calcium indicator keeps in a frame.
        indicator: Their median.
        smoothing: The same for the filter with which a reader has smoothed counts.
    """

    has_indicator = False
    center: Tensor
    scale: Tensor
    input_center: Tensor
    input_scale: Tensor
    active: Tensor
    noise: Tensor
    counts: Tensor
    indicator: Tensor
    indicators: Tensor
    smoothing: Tensor

    def __init__(self, n_neurons: int, n_inputs: int = 0) -> None:
        super().__init__()
        for prefix, size in (("", n_neurons), ("input_", n_inputs)):
            self.register_buffer(f"{prefix}center", torch.zeros(size, dtype=torch.float64))
            self.register_buffer(f"{prefix}scale", torch.ones(size, dtype=torch.float64))
        self.register_buffer("active", torch.ones(n_neurons, dtype=torch.bool))
        for name in ("noise", "indicators"):
            self.register_buffer(name, torch.zeros(n_neurons, dtype=torch.float64))
        self.register_buffer("counts", torch.tensor(False))
        for name in ("indicator", "smoothing"):
            self.register_buffer(name, torch.zeros((), dtype=torch.float64))

    @property
    def is_identity(self) -> bool:
        return not (self.center.any() or (self.scale != 1).any())

    @property
    def units(self) -> tuple[float, ...]:
        """A key under which work that depends on the units can be remembered."""
        parts = (self.center, self.scale, self.active, self.input_center, self.input_scale)
        return tuple(value for part in parts for value in part.tolist())

    def on(self, device: torch.device) -> "Measurement":
        """Itself if it is there, and else a copy."""
        return self if self.active.device == device else copy.deepcopy(self).to(device)

    def of_neurons(self, neurons: Tensor) -> "Measurement":
        """The measurement of these neurons alone."""
        part = copy.deepcopy(self)
        for name in ("center", "scale", "active", "noise", "indicators"):
            setattr(part, name, getattr(self, name)[neurons])
        return part

    def normalize(self, survey: Survey, normalization: str) -> None:
        """Set the units from training data, and set silent neurons aside.

        Args:
            survey: Of the training data.
            normalization: ``"range"`` fills [-1, 1], as ``"fitted"`` does until the solver has refined it, and
                ``"standard"`` goes by the deviation. These standardise the inputs,
                ``"inputs"`` does only that, and ``"none"`` leaves all units as they are.
        """
        center, scale = torch.zeros_like(survey.lowest), torch.ones_like(survey.lowest)
        if normalization in ("range", "fitted"):
            center, scale = (survey.highest + survey.lowest) / 2, (survey.highest - survey.lowest) / 2
        elif normalization == "standard":
            center, scale = survey.spread.mean, DEVIATIONS_TO_SATURATION * survey.spread.deviation
        self.active.copy_(survey.active)
        self.center.copy_(center.where(survey.active, survey.lowest.where(~survey.empty, 0)))
        self.scale.copy_(scale.where(survey.active, 1))
        if normalization != "none" and len(self.input_scale):
            self.input_center.copy_(survey.spread.input_mean)
            self.input_scale.copy_(survey.spread.input_deviation)

    def take_units(self, other: "Measurement") -> None:
        """For the neurons that both have, the gains and offsets of a fit to a part of the same recording."""
        both = self.active & other.active.to(self.active.device)
        for ours, theirs in ((self.center, other.center), (self.scale, other.scale)):
            ours.copy_(theirs.to(ours).where(both, ours))

    def calibrate(self, trials: Trials) -> None:
        """Check the training data, and take from them what this kind needs."""

    def log_prob(
        self, samples: Tensor, expected: Tensor, dispersion: Tensor, uncertainty: Tensor | float = 0
    ) -> Tensor:
        """Of each sample. If the expected value has the variance ``uncertainty``, its mean, to second order."""
        return (samples == expected).to(samples.dtype).log()

    def response(self, trace: Tensor) -> Tensor:
        """What the sensor shows of a trace, sample by sample. It must rise, and should keep -1 and 1 in place."""
        return trace

    def relative_variance(self, expected: Tensor, mean: Tensor) -> Tensor | float:
        """A sample's noise variance over that at the neuron's mean. Both are measured from the user's zero."""
        return 1.0

    def negative_log_likelihood(self, residual: Tensor, precision: Tensor) -> Tensor:
        """Of each sample, up to a constant."""
        return precision * residual.square() / 2

    @property
    def has_varying_noise(self) -> bool:
        """Whether it has a :meth:`relative_variance` of its own."""
        return type(self).relative_variance is not Measurement.relative_variance

    @property
    def is_linear_gaussian(self) -> bool:
        """Whether it keeps the response and the likelihood whose derivatives are written by hand."""
        names = ("response", "negative_log_likelihood")
        return all(getattr(type(self), name) is getattr(Measurement, name) for name in names)

    def innovation(self, sample: Tensor, trace: Tensor, variance: Tensor | float) -> tuple[Tensor, Tensor | float]:
        """The change of the trace that a sample asks for, to first order, and that change's noise variance."""
        if self.is_linear_gaussian:
            return sample - trace, variance
        with torch.inference_mode(False):
            shown, slope = torch.autograd.functional.vjp(self.response, trace.clone(), torch.ones_like(trace))
        return (sample - shown) / slope.clamp_(min=0.05), variance / slope.square()

    def invert(self, shown: Tensor) -> Tensor:
        """The trace behind a response, by damped Newton steps."""
        trace = shown
        for _ in range(0 if self.is_linear_gaussian else 6):
            trace = trace + self.innovation(shown, trace, 0.0)[0].clamp(-0.2, 0.2)
        return trace

    def encode(self, activity: Tensor) -> Tensor:
        """From the user's units to rates, in the activity's precision. Neurons set aside are 0."""
        is_traced = _is_traced()
        if is_traced or not self.is_identity:
            activity = (activity - self.center.to(activity.dtype)).div_(self.scale.to(activity.dtype))
        return activity if not is_traced and self.active.all() else activity.masked_fill(~self.active, 0)

    def raw_samples(self, chunk: Chunk) -> Tensor:
        """A chunk's encoded activity, with the reader's smoothing undone, so that its noise is white."""
        return self.encode(chunk.unsmoothed(float(self.smoothing)))

    @property
    def blur(self) -> float:
        """The share of the recorded trace that stays from one frame to the next, whatever the rates do."""
        return float(self.indicator + self.smoothing)

    def follow(self, trace: Tensor, rates: Tensor) -> Tensor:
        """The recorded trace one frame on, when the rates have become these."""
        return rates.lerp(trace, (self.indicators + self.smoothing).to(rates)) if self.blur else rates

    def decode(self, rates: Tensor) -> Tensor:
        """From rates to the user's units."""
        if not _is_traced() and self.is_identity:
            return rates
        return torch.addcmul(self.center.to(rates.dtype), rates, self.scale.to(rates.dtype))

    def encode_leaking(self, activity: Tensor, kind: Dynamics) -> Tensor:
        """From the user's units straight to the leaking variable, which the rates in between would round off."""
        state = kind.from_activity(activity, self.center.to(activity.dtype), self.scale.to(activity.dtype))
        return state.masked_fill(~self.active, 0)

    def decode_leaking(self, state: Tensor, kind: Dynamics) -> Tensor:
        """The inverse of :meth:`encode_leaking`."""
        return kind.to_activity(state, self.center.to(state.dtype), self.scale.to(state.dtype))

    def encode_inputs(self, inputs: Tensor) -> Tensor:
        return (inputs - self.input_center.to(inputs.dtype)) / self.input_scale.to(inputs.dtype)


def _is_traced() -> bool:
    """An exporter cannot follow a shortcut that depends on the values."""
    return torch.compiler.is_compiling() or torch.jit.is_tracing()
