"""How large and how fast a term is, by Whittle's likelihood of its power in bands of frequency."""

import torch
from torch import Tensor

from cornn_lightning.model.nuisance import KEPT, VARIANCE
from cornn_lightning.optim.products import linear
from cornn_lightning.solvers.latent.drift import drift_spectrum
from cornn_lightning.solvers.latent.table import KNOT_SPACING, Table
from cornn_lightning.solvers.latent.terms.shared_signals import signal_spectrum

_FEWEST_SAMPLES = 64  # for the smaller eigenproblem, which gives no more directions than samples
SHARED = 1.8
"""A direction with this many times the power that chance gives is a shared signal."""


class Bands:
    """The table's frequencies, in bands of half an octave.

    Attributes:
        frequencies: The middle of each band.
        counts: How many independent values each band holds.
    """

    def __init__(self, table: Table) -> None:
        index = torch.arange(1, len(table.frequencies)).to(table.frequencies)
        _, self.band, self.sizes = (
            (2 * (index[-1] / index).log2()).long().neg().unique(return_inverse=True, return_counts=True)
        )
        self.n_frames, self.frequencies = table.n_columns, self.mean(table.frequencies[None])[0]
        self.ranks = table.ranks
        self.counts = 2 * self.sizes.to(index) * self.n_frames / table.length

    def mean(self, spectra: Tensor) -> Tensor:
        return (
            spectra.new_zeros(len(spectra), len(self.sizes)).index_add_(1, self.band, spectra[:, 1:]) / self.sizes
        )

    def power(self, values: Tensor) -> Tensor:
        """``(rows, bands)``; 1 for white noise of variance 1."""
        return self.ranks.total(self.mean(_power(values))) / self.n_frames


def _power(values: Tensor) -> Tensor:
    spectra = torch.fft.rfft(values)
    return spectra.real.square().addcmul_(spectra.imag, spectra.imag)


def principal_axes(samples: Tensor) -> tuple[Tensor, Tensor]:
    """The rising eigenvalues of ``samples @ samples.T`` that are not 0, and their vectors, from few columns."""
    values, vectors = torch.linalg.eigh(linear(samples.T, samples.T))
    kept = values > 100 * torch.finfo(values.dtype).eps * values[-1]
    return values[kept], samples @ (vectors[:, kept] * values[kept].rsqrt())


def shared_directions(table: Table, spectra: Tensor, band: tuple[float, float]) -> tuple[Tensor, Tensor]:
    """The directions that spectra share in a band, and each one's power over the most that chance gives."""
    first, stop = (int((table.frequencies <= edge).sum()) for edge in band)
    samples = torch.view_as_real(spectra[:, first:stop]).flatten(1)
    size = table.total(samples.square()).sqrt().clamp(min=1e-15)
    samples = samples / size
    if len(samples) > samples.shape[1] > _FEWEST_SAMPLES and table.ranks.size == 1 and samples.any():
        strengths, vectors = principal_axes(samples)
    else:
        strengths, vectors = torch.linalg.eigh(table.ranks.total(linear(samples, samples)))
    freedom = max(samples.shape[1] * table.n_columns / table.length, 1)
    edge = (1 + (len(samples) / freedom) ** 0.5) ** 2  # Marchenko and Pastur's
    return (vectors * size / size.norm()).flip(1) * len(size) ** 0.5, strengths.flip(0) / edge


def _deviance(power: Tensor, spectrum: Tensor, counts: Tensor) -> Tensor:
    """Twice the negative log-likelihood; bands are the last axis."""
    return (spectrum.log() + power / spectrum) @ counts


def fit_signal(bands: Bands, power: Tensor, noise: Tensor) -> tuple[Tensor, Tensor]:
    """Fit ``(signals, bands)`` of power as an autoregression behind this noise.

    Returns:
        ``(signals, 2)``: the share kept in a frame, and the variance. And the log-likelihood gained by each
        signal.
    """
    kept = (-1 / torch.logspace(-0.6, 3, 37).to(power)).exp()
    variance = (power @ bands.counts / bands.counts.sum())[:, None] * torch.logspace(-4, 0.6, 47).to(power) + 1e-20
    spectra = signal_spectrum(bands.frequencies, variance[:, :, None, None], kept[:, None])
    deviance = _deviance(power[:, None, None], spectra + noise[:, None, None], bands.counts)
    least, best = deviance.flatten(1).min(1)
    found = torch.stack([kept[best % len(kept)], variance.gather(1, best[:, None] // len(kept))[:, 0]], dim=1)
    return found, (_deviance(power, noise, bands.counts) - least) / 2


def refit_signals(bands: Bands, signals: Tensor, prior: Tensor, noise: Tensor) -> tuple[Tensor, Tensor]:
    """The same for signals that their prior has shrunk by ``spectrum / (spectrum + noise)``."""
    spectrum = signal_spectrum(bands.frequencies, prior[:, VARIANCE, None], prior[:, KEPT, None])
    power = bands.power(signals) * (1 + noise / spectrum).square()
    # Undoing the shrinkage also magnifies what the optimizer has left, so one round may change only so much.
    return fit_signal(bands, power.clamp(noise + spectrum / 4, noise + 4 * spectrum), noise)


def largest_drift(table: Table, smoothness: float) -> Tensor:
    """The variance at which drift would take 1000 frames to cover a trace's spread. What is faster is activity."""
    return 2e-3 * table.bin * table.variance * (1 + (smoothness * table.bin / 100) ** 2)


def fit_drift(bands: Bands, power: Tensor, noise: Tensor) -> tuple[Tensor, float, float]:
    """Fit ``(neurons, bands)`` of power as drift behind this noise, of which the weights take a share.

    Returns:
        Each neuron's variance, drawn toward the common one; the smoothness; and the log-likelihood gained per
        neuron.
    """
    slow = bands.frequencies < max(2 / KNOT_SPACING, float(bands.frequencies[:4].max()) * 1.01)
    frequencies, counts, power, noise = bands.frequencies[slow], bands.counts[slow], power[:, slow], noise[:, slow]
    smoothness = bands.n_frames * power.new_tensor([0, 1 / 64, 1 / 16, 1 / 4])[:, None]
    shapes = drift_spectrum(frequencies, 1.0, smoothness)
    heights = noise[:, 0].median() / shapes[:, :1] * torch.logspace(-2, 6, 33).to(power)
    spectra = heights[..., None] * shapes[:, None] + noise[:, None, None]
    scale = ((power[:, None, None] / spectra).mean(0) @ counts / counts.sum()).clamp(1e-6, 1)
    # Each neuron's height is log-normal about the common one.
    deviance = _deviance(power[:, None, None], spectra * scale[..., None], counts)
    shape, height = divmod(int(deviance.sum(0).argmin()), heights.shape[1])
    factor = scale[shape, height]
    own = _deviance(power[:, None], spectra[:, shape] * factor, counts)
    shares = (-own / 2 - (heights[shape] / heights[shape, height]).log().square() / 4).softmax(1)
    # Only the slowest bands count as evidence: the others also hold what the network lacks.
    slowest = counts * (frequencies < max(0.03, float(frequencies[:4].max()) * 1.01))
    level = ((power / noise).mean(0) @ counts / counts.sum()).clamp(1e-6, 1)
    gain = (
        float(
            (
                _deviance(power, noise * level, slowest)
                - _deviance(power, spectra[:, shape, height] * factor, slowest)
            ).mean()
        )
        / 2
    )
    return factor * (shares @ heights[shape].log()).exp().unsqueeze(1), float(smoothness[shape]), gain


def noise_share(table: Table, width: float) -> tuple[float, Tensor]:
    """The least share of the fastest fluctuations that must be measurement noise; and their power in each trace.

    From a little below the cutoff of a smoother of this width, a trace is taken for white noise plus a process
    behind two leaks.
    """
    steps = table.recorded.diff(dim=1, append=table.recorded[:, :1]) * table.seen * table.seen.roll(-1, 1)
    leak = 4 * (table.frequencies / 2).sin().square()
    bands = Bands(table)
    used = bands.frequencies > min(0.4 / width, 0.4)
    spectra = table.ranks.total(bands.mean(_power(steps).div_(leak))) / table.n_seen
    power, leak, counts = spectra[:, used], bands.mean(leak[None])[0, used], bands.counts[used]
    fastest = power[:, -1:].clamp(min=1e-20)
    poles = 1 / (leak + torch.logspace(-4, 2, 25).to(leak)[:, None])
    shapes = (poles[:, None] * poles).flatten(0, 1)
    shares = torch.linspace(0, 1, 51).to(leak)[:, None, None]
    spectra = shares + (1 - shares) * shapes / shapes[:, -1:]
    pooled = (power / fastest + 1e-20).log().mean(0).exp()
    scale = (pooled / spectra) @ counts / counts.sum()
    deviance = _deviance(pooled, spectra * scale.unsqueeze(2), counts).amin(1)
    plausible = deviance <= deviance.min() + 2
    return float(shares.flatten()[plausible].min()), fastest


def slow_excess(table: Table) -> tuple[float, Tensor]:
    """How far the 3 slowest cycles stand out, where 1 is suspicious; and the drift that would explain them.

    They may stand out from cycles 8 to 24, or by being common to the traces.
    """
    centred = (table.recorded - table.mean(table.recorded)).mul_(table.seen)
    spectra = torch.fft.rfft(centred)[:, :25] / table.n_seen.sqrt()
    power = table.ranks.total(spectra.abs().square()) + 1e-20
    slowest, faster = (
        power[:, 1:4].mean(1, keepdim=True),
        power[:, min(8, power.shape[1] - 1) :].mean(1, keepdim=True),
    )
    variance = largest_drift(table, 0.0).minimum(slowest.median() * table.frequencies[1].square())
    common = (
        table.ranks.total(spectra[:, 1:4].sum(0).abs().square().mean()) / slowest.sum()
    )  # 1 for independent traces
    return max(float((slowest / faster).log().mean().exp()) / 1.3, float(common) / 4), variance
