"""How large and how fast a term is, by Whittle's likelihood of its power in bands of frequency."""

import torch
from torch import Tensor

from cornn_lightning.optim.factorisations import eigh
from cornn_lightning.optim.products import linear
from cornn_lightning.solvers.latent.bands import Bands, periodogram
from cornn_lightning.solvers.latent.drift import drift_spectrum
from cornn_lightning.solvers.latent.table import KNOT_SPACING, Table
from cornn_lightning.solvers.latent.terms.shared_signals import signal_spectrum

SHARED = 1.8  # times the power that chance gives
_FEWEST_SAMPLES = 64  # for the smaller eigenproblem, which gives no more directions than samples


def principal_axes(samples: Tensor) -> tuple[Tensor, Tensor]:
    """The rising eigenvalues of ``samples @ samples.T`` that are not 0, and their vectors, from few columns."""
    values, vectors = eigh(linear(samples.T, samples.T))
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
        strengths, vectors = eigh(table.ranks.total(linear(samples, samples)))
    dof = max(samples.shape[1] * table.n_columns / table.length, 1)
    edge = (1 + (len(samples) / dof) ** 0.5) ** 2  # Marchenko and Pastur's
    return (vectors * size / size.norm()).flip(1) * len(size) ** 0.5, strengths.flip(0) / edge


def _deviance(power: Tensor, spectrum: Tensor, counts: Tensor) -> Tensor:
    """Twice the negative log-likelihood; bands are the last axis."""
    return ((spectrum.log() + power / spectrum) * counts).sum(-1)


def fit_signals(bands: Bands, power: Tensor, noise: Tensor, left: Tensor) -> tuple[Tensor, Tensor]:
    """Fit ``(signals, bands)`` of power as autoregressions behind this noise.

    Returns:
        ``(signals, 2)``: the share kept in a column, and the variance. And the log-likelihood that each gains.
    """
    kept, counts = (-1 / torch.logspace(-0.6, 3, 37).to(power)).exp(), bands.counts * left
    variance = (power @ bands.counts / bands.counts.sum())[:, None] * torch.logspace(-4, 0.6, 93).to(power) + 1e-20
    spectra = signal_spectrum(bands.frequencies, variance[:, :, None, None], kept[:, None])
    least, best = _deviance(power[:, None, None], spectra + noise[:, None, None], counts).flatten(1).min(1)
    found = torch.stack([kept[best % len(kept)], variance.gather(1, best[:, None] // len(kept))[:, 0]], dim=1)
    return found, (_deviance(power, noise, counts) - least) / 2


def fit_drift(bands: Bands, power: Tensor, noise: Tensor, left: Tensor) -> tuple[Tensor, float]:
    """Fit ``(neurons, bands)`` of power as drift behind this noise: each neuron's variance, and the smoothness."""
    slow = bands.frequencies < max(2 / KNOT_SPACING, float(bands.frequencies[:4].max()) * 1.01)
    power, noise, counts = (part[:, None, None, slow] for part in (power, noise, bands.counts * left))
    smoothness = bands.n_frames * power.new_tensor([0, 1 / 64, 1 / 16, 1 / 4])[:, None]
    shapes, steps = drift_spectrum(bands.frequencies[slow], 1.0, smoothness), torch.linspace(-9, 14, 47).to(power)
    heights = noise[..., 0].median() / shapes[:, :1] * steps.exp()
    deviance = _deviance(power, heights[..., None] * shapes[:, None] + noise, counts).double()
    # Each neuron's height is log-normal about a common one.
    prior = ((steps[:, None] - steps).square() / -4).double().softmax(1)
    likelihood = ((deviance.flatten(1).amin(1)[:, None, None] - deviance) / 2).exp() + 1e-300
    common = (likelihood @ prior.T).log().sum(0)
    shape = int(common.logsumexp(1).argmax())
    shares = likelihood[:, shape] * (common[shape].softmax(0) @ prior)
    variance = (shares @ heights[shape].double().log() / shares.sum(1)).exp()
    return variance.to(power)[:, None], float(smoothness[shape])


def noise_share(table: Table, width: float) -> tuple[float, Tensor]:
    """The least share of the fastest fluctuations that must be measurement noise; and their power in each trace.

    From a little below the cutoff of a smoother of this width, a trace is taken for white noise plus a process
    behind two leaks.
    """
    steps = table.recorded.diff(dim=1, append=table.recorded[:, :1]) * table.seen * table.seen.roll(-1, 1)
    leak = 4 * (table.frequencies / 2).sin().square()
    bands = table.bands
    used = bands.frequencies > min(0.4 / width, 0.4)
    spectra = table.ranks.total(bands.mean(periodogram(steps).div_(leak))) / table.n_seen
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
