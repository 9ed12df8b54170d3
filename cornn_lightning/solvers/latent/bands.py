"""Power in bands of frequency."""

import torch
from torch import Tensor

from cornn_lightning.solvers.latent.ranks import Ranks


class Bands:
    """The table's frequencies, in bands of half an octave.

    Attributes:
        frequencies: The middle of each band.
        counts: How many independent values each band holds.
    """

    def __init__(self, frequencies: Tensor, n_columns: int, ranks: Ranks) -> None:
        index = torch.arange(1, len(frequencies)).to(frequencies)
        _, self.band, self.sizes = (
            (2 * (index[-1] / index).log2()).long().neg().unique(return_inverse=True, return_counts=True)
        )
        self.n_frames, self.frequencies = n_columns, self.mean(frequencies[None])[0]
        self.ranks = ranks
        self.counts = 2 * self.sizes.to(index) * self.n_frames / (2 * len(index))

    def mean(self, spectra: Tensor) -> Tensor:
        return (
            spectra.new_zeros(len(spectra), len(self.sizes)).index_add_(1, self.band, spectra[:, 1:]) / self.sizes
        )

    def power(self, values: Tensor) -> Tensor:
        """``(rows, bands)``; 1 for white noise of variance 1."""
        return self.ranks.total(self.mean(periodogram(values))) / self.n_frames


def periodogram(values: Tensor) -> Tensor:
    spectra = torch.fft.rfft(values)
    return spectra.real.square().addcmul_(spectra.imag, spectra.imag)
