"""A recording as one table with a row for each neuron, in which filtering along time is one FFT."""

import copy
import math

import torch
from scipy.fft import next_fast_len
from torch import Tensor

from cornn_lightning.data.folds import spread_sample
from cornn_lightning.data.trials import Trials
from cornn_lightning.model import Measurement
from cornn_lightning.optim.blocks import block_values
from cornn_lightning.solvers.latent.bands import Bands
from cornn_lightning.solvers.latent.ranks import ALONE, Ranks

KNOT_SPACING = 16
"""The columns between two knots of the drift."""
_LONGEST_GAP = 24
_VALUES_PER_TRANSFORM = 2**20
_WIDTHS = [0.5 * 2 ** (step / 2) for step in range(13)]
_SAMPLED_NEURONS, _MOST_PATTERNS = 24, 12


def blur_spectrum(frequencies: Tensor, kept: Tensor | None) -> Tensor | float:
    """The squared response of an indicator."""
    return 1.0 if kept is None else 1 / (1 + 4 * kept / (1 - kept).square() * (frequencies / 2).sin().square())


def _lay_out(lengths: Tensor) -> tuple[Tensor, Tensor]:
    """The columns of trials of these lengths, and the gap before each trial."""
    gaps = (lengths // 4).clamp(1, _LONGEST_GAP)
    return torch.arange(int(lengths.sum())).to(gaps) + gaps.cumsum(0).repeat_interleave(lengths), gaps


class Table:
    """The active neurons' trials, end to end with empty columns between them, in the measurement's units.

    Args:
        trials: All of them, even if the ranks share them.
        measurement: Gives the units.
        dtype: Of the samples.
        bin: How many frames a column is the mean of. Times and rates of change are then in columns.
        ranks: The table holds this one's share. Counts and means are those of all ranks.
        delay: The frames after which stimulation shows.

    Attributes:
        recorded: ``(neurons, columns)``, with 0 for what was not seen.
        seen: 1 where a sample was recorded. It has one row if all neurons agree.
        averaged: How many of a neuron's frames go into one of its samples, on average.
        steps: ``(1, columns)``: 1 where the next column is the same trial's next one.
        inputs: ``(inputs + 1, columns)``; the last row is the constant.
        center: With :attr:`scale`, each row's units.
        zero: Where the user's zero lies for each neuron.
        durations: The columns that pass between one knot of the drift and the next.
        columns: Those in which the trials lie.
        frames: The same for a table without bins.
        light: ``(neurons, columns)``: the stimulation in units of :attr:`light_unit`, if there is any.
        light_unit: The root mean square of the stimulation where it is on.
        present: 0 throughout a trial in which a neuron has no sample, and else 1; ``None`` if there is none such.
        presence: The share of the columns in which each neuron is present.
        patterns: ``(patterns, neurons, 1)``: the commonest columns of :attr:`present`, and their shares.
        sessions: The number of each session, with its columns.
    """

    def __init__(
        self,
        trials: Trials,
        measurement: Measurement,
        dtype: torch.dtype,
        bin: int = 1,
        ranks: Ranks = ALONE,
        delay: int = 1,
    ) -> None:
        self.measurement, self.bin, self.ranks, active = measurement, bin, ranks, measurement.active
        trials = ranks.share(trials)
        n_frames = torch.tensor(trials.lengths, device=active.device)
        lengths = (n_frames + bin - 1) // bin
        (self.columns, gaps), self.frames = _lay_out(lengths), _lay_out(n_frames)[0]
        n_knots = max(ranks.each(int(self.columns[-1]))) // KNOT_SPACING + 1
        self.length = KNOT_SPACING * next_fast_len(n_knots, real=True)
        # How long the trials are apart is not known. Their own length lets the drift jump between long ones only.
        firsts = self.columns[lengths.cumsum(0) - lengths]
        self.durations = lengths.new_full((self.length // KNOT_SPACING,), KNOT_SPACING)
        self.durations.index_add_(0, ((firsts - gaps // 2) // KNOT_SPACING)[1:], lengths[1:])
        shifts = bin * firsts - self.frames[n_frames.cumsum(0) - n_frames]
        self._shifts = shifts.repeat_interleave(n_frames)
        places = (self.frames + self._shifts) // bin
        # A trial's last frames may not fill a bin. They go to a row beyond the table.
        self._read(trials, places.masked_fill(places.bincount()[places] < bin, self.length), dtype, delay)
        self.steps = self.recorded.new_zeros(1, self.length)
        self.steps[0, self.columns[:-1][self.columns.diff() == 1]] = 1
        self.n_steps, self.n_columns = max(int(self.total(self.steps)), 1), sum(ranks.each(len(self.columns)))
        self._divide(trials, [0, *(firsts - gaps // 2)[1:].tolist(), self.length])
        self.zero = measurement.encode(measurement.center.new_zeros(len(active)))[active, None].to(dtype)
        self.frequencies = torch.arange(self.length // 2 + 1).to(self.recorded) * (2 * math.pi / self.length)
        self.bands = Bands(self.frequencies, self.n_columns, ranks)
        self.center, self.scale = (part[active, None] for part in (measurement.center, measurement.scale))
        self._indicator: tuple[Tensor, Tensor] | None = None

    def _read(self, trials: Trials, places: Tensor, dtype: torch.dtype, delay: int) -> None:
        """Average each frame into its place."""
        measurement, active = self.measurement, self.measurement.active
        sums = torch.zeros(self.length + 1, int(active.sum()), dtype=dtype, device=active.device)
        counts = places.bincount(minlength=len(sums))[:, None].to(sums)
        inputs = sums.new_zeros(len(sums), trials.n_inputs)
        light, done = torch.zeros_like(sums) if trials.has_stimulation else None, 0
        for chunk in trials.chunks(lookback=1, lookahead=1 - delay, device=active.device):
            rows, values = chunk.origins(0), measurement.raw_samples(chunk)
            values = (values[rows] if active.all() else values[rows][:, active]).to(dtype)
            own = places[done : (done := done + len(values))]
            if values.sum().isnan():
                counts = counts.expand_as(sums).contiguous().index_add_(0, own, -values.isnan().to(dtype))
                values = values.nan_to_num()
            sums.index_add_(0, own, values)
            if chunk.inputs is not None:
                inputs.index_add_(0, own, measurement.encode_inputs(chunk.inputs[rows]).to(dtype) / self.bin)
            if light is not None and (acting := chunk.light(delay)) is not None:
                light.index_add_(0, own, acting[rows][:, active].to(dtype) / self.bin)
        counts = counts[:-1, : 1 if (counts == counts[:, :1]).all() else None]
        self.recorded = sums[:-1].div_(counts.clamp(min=1)).T.contiguous()
        self.seen = counts.T.clamp(max=1).contiguous()
        self.seen = self.seen.expand(max(self.ranks.each(len(self.seen))), -1)
        self.n_seen = self.total(self.seen).clamp(min=1)
        self.averaged = (self.total(counts.T.expand_as(self.seen)) / self.n_seen).clamp(min=1)
        self.inputs = torch.cat([inputs[:-1].T, sums.new_ones(1, self.length)])
        self.light, self.light_unit = None, 1.0
        if light is not None and (n_lit := self.ranks.total(light.count_nonzero())):
            self.light_unit = float(self.ranks.total(light.square().sum()) / n_lit) ** 0.5
            self.light = light[:-1].div_(self.light_unit).T.contiguous()

    def _divide(self, trials: Trials, edges: list[int]) -> None:
        """Find the sessions and the absent neurons. The trials' columns lie between these edges."""
        self.sessions: dict[int, slice] = {}
        for trial, start, stop in zip(trials, edges, edges[1:], strict=False):
            self.sessions[trial.session] = slice(self.sessions.get(trial.session, slice(start, 0)).start, stop)
        for columns in list(self.sessions.values())[1:]:
            self.durations[columns.start // KNOT_SPACING] += 100 * self.length  # each has a drift of its own
        self.present: Tensor | None = None
        self.presence: Tensor | float = 1.0
        if len(self.seen) == 1:
            return
        widths = self.columns.new_tensor(edges).diff()
        has_samples = torch.stack([part.amax(1) for part in self.seen.split(widths.tolist(), 1)], 1)
        lengths = torch.searchsorted(self.columns, self.columns.new_tensor(edges)).diff()
        everywhere = torch.cat(self.ranks.each(torch.cat([has_samples, lengths[None]]).cpu()), 1).to(has_samples)
        if not everywhere[:-1].all():
            self.present = has_samples.repeat_interleave(widths, 1)
            patterns, which = everywhere[:-1].unique(dim=1, return_inverse=True)
            shares = patterns.new_zeros(patterns.shape[1]).index_add_(0, which, everywhere[-1] / self.n_columns)
            self.presence = (patterns @ shares[:, None]).clamp(min=1e-3)
            shares, largest = shares.topk(min(len(shares), _MOST_PATTERNS))
            self.patterns = patterns.T[largest, :, None], shares / shares.sum()

    @property
    def lead(self) -> float:
        """The rates that drive a step from one bin to the next lie this share of the way between them."""
        return (self.bin - 1) / (2 * self.bin)

    def unbinned(self, values: Tensor, columns: Tensor) -> Tensor:
        """Rows like the table's, interpolated to these columns of a table without bins."""
        places = columns + self._shifts[torch.searchsorted(self.frames, columns)]
        places = ((places + 0.5) / self.bin - 0.5).clamp(min=0)
        before, after = places.floor().long(), places.ceil().long().clamp(max=self.length - 1)
        return values[:, before].lerp(values[:, after], places.frac().to(values))

    def total(self, values: Tensor) -> Tensor:
        """Each row's sum."""
        return self.ranks.total(values.sum(1, keepdim=True))

    def spread(self, values: Tensor) -> Tensor:
        """Each row's variance within the trials."""
        return self.ranks.mean(values[:, self.columns].var(1, keepdim=True, correction=0))

    def change_units(self, middle: Tensor, half: Tensor) -> None:
        """Subtract ``middle`` from each row, and divide it by ``half``."""
        self.recorded.sub_(middle).div_(half).mul_(self.seen)
        self.zero = (self.zero - middle) / half
        self.center, self.scale = self.center + self.scale * middle, self.scale * half

    def filter(self, values: Tensor, response: Tensor, out: Tensor | None = None) -> Tensor:
        """Each row, filtered with this response at :attr:`frequencies`."""
        out = torch.empty_like(values, memory_format=torch.contiguous_format) if out is None else out
        # A few rows at a time, so that their spectra stay in the cache.
        for first in range(
            0, len(values), size := max(block_values(values, _VALUES_PER_TRANSFORM) // self.length, 2)
        ):
            rows = slice(first, first + size)
            spectra = torch.fft.rfft(values[rows]).mul_(
                response if response.numel() == response.shape[-1] else response[rows]
            )
            out[rows] = torch.fft.irfft(spectra, self.length)
        return out

    def indicator(self, kept: Tensor) -> Tensor:
        """The response of an exponential indicator with unit gain, which keeps this share in each frame."""
        if self._indicator is None or self._indicator[0] is not kept:
            real, imaginary = 1 - kept * self.frequencies.cos(), -kept * self.frequencies.sin()
            scale = (1 - kept) / (real.square() + imaginary.square())
            self._indicator = kept, torch.complex(real * scale, imaginary * scale)
        return self._indicator[1]

    def through_indicator(self, values: Tensor, kept: Tensor | None, transposed: bool = False) -> Tensor:
        if kept is None:
            return values
        return self.filter(values, self.indicator(kept).conj_physical() if transposed else self.indicator(kept))

    def less(self, values: Tensor | float) -> "Table":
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
        return self.total(values * self.seen) / self.n_seen

    @property
    def variance(self) -> Tensor:
        """Of each row's samples."""
        return self.mean((self.recorded - self.mean(self.recorded)).square_()).clamp(min=1e-12)

    def trend(self) -> Tensor:
        """``(1, columns)``: the mean trace as a cubic in time. Bleaching shows there, and a network hardly."""
        time = torch.linspace(-1, 1, self.length).to(self.recorded)
        powers, weight = torch.stack([time**power for power in range(4)]), self.seen.mean(0)
        gram = powers * weight @ powers.T + 1e-3 * torch.eye(4).to(time)
        return (torch.linalg.solve(gram, powers @ self.recorded.mean(0)) @ powers)[None]

    def _kernel(self, width: float) -> Tensor:
        distance = torch.arange(self.length, device=self.recorded.device)
        distance = distance.minimum(self.length - distance).to(self.recorded.dtype)
        # The faint tail carries the local mean across long gaps.
        kernel = (distance / width).square().mul(-0.5).clamp(min=-60).exp() + 1e-4 / (1 + distance / width) ** 2
        return kernel / kernel.sum()

    def smoothed(self, width: float) -> tuple[Tensor, Tensor]:
        """Local means under a Gaussian of this many columns, and each row's noise variance about them."""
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
        return _WIDTHS[int(self.ranks.mean(torch.stack(errors)).argmin())]
