"""The rival that has a few signals which all neurons share, and no connections."""

import itertools
from collections.abc import Iterator

import torch
from torch import Tensor

from cornn_lightning.data.chunk import Chunk, Rows, shift
from cornn_lightning.data.trials import Trials
from cornn_lightning.evaluation.rivals import OwnHistory
from cornn_lightning.model.noise import leading_directions
from cornn_lightning.model.windows import LOOKBACK, combine, window_means
from cornn_lightning.optim.losses import has_missing

N_SIGNALS = 3
_WINDOWS = [0, 2, 4, 6]  # of 1, 4, 16 and 64 frames
_SAMPLED_VALUES = 2**19
_RIDGES = (1e-3, 1e-2, 1e-1, 1.0, 10.0)


class SharedSignals:
    """Each neuron from its own past, the inputs, and the past of the population's leading principal components.

    Its forecasts are for one horizon. It has a variant for each number of signals and each ridge. Against a
    model without memory it has none either.
    """

    lookback = LOOKBACK

    def __init__(self, training: Trials, own: OwnHistory, horizon: int, has_memory: bool) -> None:
        self.own, self.horizon, self._windows = own, horizon, _WINDOWS if has_memory else _WINDOWS[:1]
        n_frames = _SAMPLED_VALUES // max(len(own.neurons), training.n_neurons // 8) + 1000
        chunk = training.sample(n_frames, LOOKBACK, horizon).to(training.device)
        mean = torch.nanmean if has_missing(chunk.activity) else torch.mean  # the second is many times as fast
        self._centre = mean(chunk.activity, 0).nan_to_num()
        spread = mean((chunk.activity - self._centre).square_(), 0).sqrt()
        self._weight = (1 / spread).where(spread > 1e-12 * self._centre.abs(), 0)
        values, rows = self._population(chunk), chunk.origins(horizon)
        basis = leading_directions(values, 4 * N_SIGNALS)
        self.loadings = basis @ torch.linalg.svd(values @ basis, full_matrices=False).Vh[:N_SIGNALS].T
        means, forecast, shared = self._features(chunk, rows, values)
        later = own.units.encode(chunk.of_neurons(own.neurons).activity)[shift(rows, horizon)].float()
        error = (later - forecast).nan_to_num_()
        self._spread = shared.square().mean(0).sqrt().clamp(min=1e-12)
        shared, count = shared / self._spread, len(error)
        own_gram = torch.stack([(one * means).mean(1).T for one in means], 1)
        mixed = (means.mT @ shared).transpose(0, 1) / count
        common = (shared.T @ shared / count).expand(len(mixed), -1, -1)
        gram = torch.cat([torch.cat([own_gram, mixed], 2), torch.cat([mixed.mT, common], 2)], 1).double()
        cross = torch.cat([(means * error).sum(1).T, error.T @ shared], 1).double() / count
        # The regressors with the first signal alone, and with all.
        one_signal = gram.shape[1] - len(self._windows) * (self.loadings.shape[1] - 1)
        self.variants = [
            _ridge_weights(gram[:, :width, :width], cross[:, :width], ridge)
            for width, ridge in itertools.product(sorted({one_signal, gram.shape[1]}), _RIDGES)
        ]

    def _population(self, chunk: Chunk) -> Tensor:
        """All the neurons, standardised. The signals are read from all, however few are forecast."""
        return (chunk.activity - self._centre.to(chunk.activity)).mul_(self._weight).float().nan_to_num_()

    def _features(self, chunk: Chunk, rows: Rows, population: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Each neuron's window means and own forecast, and the shared regressors, with the signals last."""
        means = window_means(self.own.values(chunk.of_neurons(self.own.neurons)), chunk.before, rows)
        signals = window_means(population @ self.loadings, chunk.before, rows)[self._windows]
        inputs = self.own.shared_regressors(chunk, rows, self.horizon)
        shared = torch.cat([inputs, signals.permute(1, 2, 0).flatten(1)], dim=1)
        own = combine(means, self.own.weights[self.horizon - 1]) if len(self._windows) > 1 else means[0]
        return means[self._windows], own, shared

    def forecasts(
        self, chunk: Chunk, rows: Rows, horizons: list[int], neurons: Tensor | None = None
    ) -> Iterator[Tensor]:
        """One forecast for each variant; ``horizons`` repeats its horizon as often."""
        means, forecast, shared = self._features(chunk, rows, self._population(chunk))
        shared = shared / self._spread
        for weights in self.variants:
            of_shared = weights[:, len(self._windows) :]
            added = shared[:, : of_shared.shape[1]] @ of_shared.T
            yield self.own.units.decode((added + forecast + combine(means, weights)).to(chunk.activity.dtype))


def _ridge_weights(gram: Tensor, cross: Tensor, ridge: float) -> Tensor:
    ridges = torch.diag_embed(ridge * gram.diagonal(dim1=1, dim2=2) + 1e-12)
    return torch.linalg.solve(gram + ridges, cross).float()
