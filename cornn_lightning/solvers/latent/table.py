"""A recording as one table with a row for each neuron, in which filtering along time is one FFT."""

import copy
import math

import torch
from scipy.fft import next_fast_len
from torch import Tensor

from cornn_lightning.data.folds import spread_sample
from cornn_lightning.data.trials import Trials
from cornn_lightning.model import Measurement

KNOT_SPACING = 16
"""The frames between two knots of the drift."""
_LONGEST_GAP = 24
_VALUES_PER_TRANSFORM = 2**20
_WIDTHS = [0.5 * 2 ** (step / 2) for step in range(13)]
_SAMPLED_NEURONS = 24


def blur_spectrum(frequencies: Tensor, kept: Tensor | None) -> Tensor | float:
    """The squared response of an indicator."""
    return 1.0 if kept is None else 1 / (1 + 4 * kept / (1 - kept).square() * (frequencies / 2).sin().square())


def _in_own_unit(light: Tensor | None) -> tuple[Tensor | None, float]:
    if light is None or not light.any():
        return None, 1.0
    unit = float(light.norm() / light.count_nonzero() ** 0.5)
    return light.div_(unit), unit


class Table:
    """The active neurons' trials, end to end with empty frames between them, in the measurement's units.

    Attributes:
        recorded: ``(neurons, columns)``, with 0 for what was not seen.
        seen: 1 where a sample was recorded. It has one row if all neurons agree.
        steps: ``(1, columns)``: 1 where the next column is the same trial's next frame.
        inputs: ``(inputs + 1, columns)``; the last row is the constant.
        zero: Where the user's zero lies for each neuron.
        durations: The frames that pass between one knot of the drift and the next.
        columns: Where each frame of the trials lies.
        light: ``(neurons, columns)``: the stimulation in units of :attr:`light_unit`, if there is any.
        light_unit: The root mean square of the stimulation where it is on.
        present: 0 throughout a trial in which a neuron has no sample, and else 1; ``None`` if there is none such.
        presence: The share of the frames in which each neuron is present.
        sessions: The number of each session, with its columns.
    """

    def __init__(self, trials: Trials, measurement: Measurement, dtype: torch.dtype) -> None:
        self.measurement, device, active = measurement, measurement.active.device, measurement.active
        lengths = torch.tensor(trials.lengths, device=device)
        gaps = (lengths // 4).clamp(1, _LONGEST_GAP)
        self.columns = torch.arange(trials.n_frames, device=device) + gaps.cumsum(0).repeat_interleave(lengths)
        self.length = KNOT_SPACING * next_fast_len(int(self.columns[-1]) // KNOT_SPACING + 1, real=True)
        # How long the trials are apart is not known. Their own length lets the drift jump between long ones only.
        firsts = self.columns[lengths.cumsum(0) - lengths]
        self.durations = lengths.new_full((self.length // KNOT_SPACING,), KNOT_SPACING)
        self.durations.index_add_(0, ((firsts - gaps // 2) // KNOT_SPACING)[1:], lengths[1:])
        self.recorded = torch.full((int(active.sum()), self.length), torch.nan, dtype=dtype, device=device)
        self.inputs = self.recorded.new_ones(trials.n_inputs + 1, self.length)
        self.light = torch.zeros_like(self.recorded) if trials.has_stimulation else None
        done = 0
        for chunk in trials.chunks(lookback=1, lookahead=0):
            chunk = chunk.to(device)
            rows, values = chunk.origins(0), measurement.raw_samples(chunk)
            values = values[rows] if active.all() else values[rows][:, active]
            columns = self.columns[done : (done := done + len(values))]
            self.recorded[:, columns] = values.T.to(dtype)
            if chunk.inputs is not None:
                self.inputs[:-1, columns] = measurement.encode_inputs(chunk.inputs[rows]).T.to(dtype)
            if self.light is not None and chunk.stimulation is not None:
                self.light[:, columns] = chunk.stimulation[rows][:, active].T.to(dtype)
        self.light, self.light_unit = _in_own_unit(self.light)
        seen = ~self.recorded.isnan()
        self.seen = (seen[:1] if (seen == seen[:1]).all() else seen).to(dtype)
        self.recorded.nan_to_num_()
        self.steps = self.recorded.new_zeros(1, self.length)
        self.steps[0, self.columns[:-1][self.columns.diff() == 1]] = 1
        self.n_steps, self.n_seen = max(int(self.steps.sum()), 1), self.seen.sum(1, keepdim=True).clamp(min=1)
        self._divide(trials, [0, *(firsts - gaps // 2)[1:].tolist(), self.length])
        self.zero = measurement.encode(measurement.center.new_zeros(len(active)))[active, None].to(dtype)
        self.frequencies = torch.arange(self.length // 2 + 1, dtype=dtype, device=device) * (
            2 * math.pi / self.length
        )

    def _divide(self, trials: Trials, edges: list[int]) -> None:
        """Find the sessions and the absent neurons. The trials' columns lie between these edges."""
        self.sessions: dict[int, slice] = {}
        for trial, start, stop in zip(trials, edges, edges[1:], strict=False):
            self.sessions[trial.session] = slice(self.sessions.get(trial.session, slice(start, 0)).start, stop)
        for columns in list(self.sessions.values())[1:]:
            self.durations[columns.start // KNOT_SPACING] += 100 * self.length  # each has a drift of its own
        self.present: Tensor | None = None
        self.presence: Tensor | float = 1.0
        if len(self.seen) > 1:
            widths = self.columns.new_tensor(edges).diff()
            has_samples = torch.stack([part.amax(1) for part in self.seen.split(widths.tolist(), 1)], 1)
            if not has_samples.all():
                self.present = has_samples.repeat_interleave(widths, 1)
                self.presence = self.present[:, self.columns].mean(1, keepdim=True).clamp(min=1e-3)

    def change_units(self, middle: Tensor, half: Tensor) -> None:
        """Subtract ``middle`` from each row, and divide it by ``half``."""
        self.recorded.sub_(middle).div_(half).mul_(self.seen)
        self.zero = (self.zero - middle) / half

    def filter(self, values: Tensor, response: Tensor, out: Tensor | None = None) -> Tensor:
        """Each row, filtered with this response at :attr:`frequencies`."""
        out = torch.empty_like(values, memory_format=torch.contiguous_format) if out is None else out
        # A few rows at a time, so that their spectra stay in the cache.
        for first in range(0, len(values), size := max(_VALUES_PER_TRANSFORM // self.length, 2)):
            rows = slice(first, first + size)
            spectra = torch.fft.rfft(values[rows]).mul_(
                response if response.numel() == response.shape[-1] else response[rows]
            )
            out[rows] = torch.fft.irfft(spectra, self.length)
        return out

    def indicator(self, kept: Tensor) -> Tensor:
        """The response of an exponential indicator with unit gain, which keeps this share in each frame."""
        real, imaginary = 1 - kept * self.frequencies.cos(), -kept * self.frequencies.sin()
        scale = (1 - kept) / (real.square() + imaginary.square())
        return torch.complex(real * scale, imaginary * scale)

    def through_indicator(self, values: Tensor, kept: Tensor | None, transposed: bool = False) -> Tensor:
        if kept is None:
            return values
        return self.filter(values, self.indicator(kept).conj_physical() if transposed else self.indicator(kept))

    def less(self, values: Tensor) -> "Table":
        """The table with these taken from its samples."""
        twin = copy.copy(self)
        twin.recorded = (self.recorded - values).mul_(self.seen)
        return twin

    def second_differences(self) -> tuple[Tensor, Tensor]:
        """Those of the samples, and where all three frames were seen; elsewhere they are 0."""
        seen = self.seen * self.seen.roll(1, 1) * self.seen.roll(-1, 1)
        return (self.recorded.roll(1, 1) + self.recorded.roll(-1, 1)).sub_(self.recorded, alpha=2).mul_(seen), seen

    def leak_spectrum(self, alpha: Tensor) -> Tensor:
        """The squared response of ``x' - (1 - alpha) x`` at :attr:`frequencies`."""
        return alpha.square() + 4 * (1 - alpha) * (self.frequencies / 2).sin().square()

    def mean(self, values: Tensor) -> Tensor:
        """Each row's mean over the samples that were seen."""
        return (values * self.seen).sum(1, keepdim=True) / self.n_seen

    @property
    def variance(self) -> Tensor:
        """Of each row's samples."""
        return self.mean((self.recorded - self.mean(self.recorded)).square_()).clamp(min=1e-12)

    def _kernel(self, width: float) -> Tensor:
        distance = torch.arange(self.length, device=self.recorded.device)
        distance = distance.minimum(self.length - distance).to(self.recorded.dtype)
        # The faint tail carries the local mean across long gaps.
        kernel = (distance / width).square().mul(-0.5).clamp(min=-60).exp() + 1e-4 / (1 + distance / width) ** 2
        return kernel / kernel.sum()

    def smoothed(self, width: float) -> tuple[Tensor, Tensor]:
        """Local means under a Gaussian of this many frames, and each row's noise variance about them."""
        kernel = self._kernel(width)
        response = torch.fft.rfft(kernel).real
        smooth = self.filter(self.recorded, response).div_(self.filter(self.seen, response).add_(1e-5))
        left = float(1 - 2 * kernel[0] + kernel.square().sum())
        return smooth, self.mean((self.recorded - smooth).square_()) / left

    def best_width(self) -> float:
        """The width at which a sample's neighbours predict it best."""
        rows = spread_sample(torch.ones(len(self.recorded), dtype=torch.bool), _SAMPLED_NEURONS)
        recorded, seen = self.recorded[rows], self.seen[rows] if len(self.seen) > 1 else self.seen
        spectra, errors = (torch.fft.rfft(recorded), torch.fft.rfft(seen)), []
        for width in _WIDTHS:
            kernel = self._kernel(width)
            response = torch.fft.rfft(kernel).real - kernel[0]
            total, weight = (torch.fft.irfft(spectrum * response, self.length) for spectrum in spectra)
            errors.append(((recorded - total / (weight + 1e-5)).square() * seen).sum(1).add(1e-30).log().mean())
        return _WIDTHS[int(torch.stack(errors).argmin())]
