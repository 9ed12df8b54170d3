"""Pooled R² of any way to forecast, on held-out frames."""

import copy
import itertools
import math
from collections.abc import Iterator
from functools import cached_property
from typing import Protocol

import torch
from torch import Tensor, nn

from cornn_lightning.data.chunk import Chunk, Rows, shift
from cornn_lightning.data.folds import fold_ranges, spread_sample
from cornn_lightning.data.survey import survey_of
from cornn_lightning.data.trials import Trials
from cornn_lightning.evaluation.spikes import SpikeScore, spike_size
from cornn_lightning.optim.blocks import block_values

BLOCKS = 8
NEAR = (1, 2, 4)  # further ahead, a few slow excursions decide a score
_ENOUGH_ORIGINS, _ENOUGH_SMOOTH_ORIGINS = 900, 400
_VALUES_PER_CHUNK = 2**21  # an observer takes as many steps for a long chunk as for a short one


class Forecaster(Protocol):
    """A model, or one of its rivals."""

    @property
    def lookback(self) -> int:
        """How many earlier frames a forecast can depend on."""

    def forecasts(
        self, chunk: Chunk, rows: Rows, horizons: list[int], neurons: Tensor | None = None
    ) -> Iterator[Tensor]:
        """From these rows of a chunk, these neurons' forecast at each rising horizon, in the user's units."""


class Score:
    """The pooled R² of one way to forecast, with each neuron divided by its training deviation.

    Attributes:
        spikes: For counts, the bits per spike of the same forecasts, if they were asked for.
    """

    def __init__(self, n_neurons: int, n_pairs: int, device: torch.device) -> None:
        self._n_pairs, self._seen = n_pairs, 0
        self.spikes: SpikeScore | None = None
        self._errors = torch.zeros(BLOCKS, n_neurons, dtype=torch.float64, device=device)
        self._moments = torch.zeros(3, n_neurons, dtype=torch.float64, device=device)

    def add(self, forecast: Tensor, target: Tensor) -> None:
        """A target that is NaN is left out."""
        errors, count = (forecast - target).square_(), target.new_full(target.shape[1:], len(target))
        if target.sum().isnan():
            missing = target.isnan()
            errors, count, target = errors.masked_fill_(missing, 0), (~missing).sum(0), target.nan_to_num()
        for block, part in fold_ranges(self._seen, len(target), self._n_pairs, BLOCKS):
            self._errors[block] += errors[part].sum(0)
        self._moments += torch.stack([count, target.sum(0), target.square().sum(0)])
        self._seen += len(target)

    @property
    def _variation(self) -> Tensor:
        count, total, squares = self._moments
        variation = squares - total.square() / count.clamp(min=1)
        return variation.where(variation > 1e-5 * squares, 0)

    @cached_property
    def r2(self) -> float:
        """Read it only when all has been added."""
        total = self._variation.sum()
        return float((1 - self._errors.sum() / total).where(total > 0, 0))

    @property
    def r2_by_neuron(self) -> Tensor:
        """NaN for a neuron that does not vary."""
        return (1 - self._errors.sum(0) / self._variation).where(self._variation > 0, torch.nan)

    @property
    def by_block(self) -> Tensor:
        """What each contiguous block adds to R², or for counts to the share of the deviance that is explained."""
        if self.spikes is None:
            return 1 / BLOCKS - self._errors.sum(1) / self._variation.sum().clamp(min=1e-30)
        blocks = torch.cat(self.spikes.gains).double().tensor_split(BLOCKS)
        return torch.stack([block.sum() for block in blocks]) / max(self.spikes.possible, 1e-30)

    def gain_over(self, other: "Score") -> tuple[float, float]:
        """The difference in R², and its standard error over contiguous blocks."""
        share = (other._errors - self._errors).sum(1) / self._variation.sum().clamp(min=1e-30)
        return self.r2 - other.r2, float(share.std()) * math.sqrt(BLOCKS)


class Scorer:
    """Scores forecasts of ``held_out``, in units that ``training`` sets, and on its device.

    Attributes:
        neurons: Those that are scored: the active ones, or 200 that are evenly spread among them. Copies
            of one cell forecast each other, so they are scored only if there is nothing else.
    """

    def __init__(self, training: Trials, held_out: Trials, most_neurons: int = 200) -> None:
        self.training, self.held_out = training, held_out
        active = survey_of(training).active
        single = active.index_fill(0, torch.tensor([*itertools.chain(*training.copies)], dtype=torch.long), False)
        self.scores_copies = not single.any()
        eligible = active if self.scores_copies else single
        self.neurons = spread_sample(eligible, most_neurons)
        self._survey = survey_of(training.of_neurons(self.neurons))
        self._spacing = 1
        if len(self.neurons) < eligible.sum():
            # A large network's forecasts are costly, and those from neighbouring frames tell much the same.
            enough = _ENOUGH_SMOOTH_ORIGINS if self._survey.is_smooth else _ENOUGH_ORIGINS
            enough *= 4 if self._survey.looks_like_counts else 1  # most bins are empty
            self._spacing = max(held_out.n_pairs() // enough, 1)

    @cached_property
    def spike_size(self) -> float | None:
        """What one spike adds to a sample; ``None`` if the activity is not counts."""
        return spike_size(self.training.of_neurons(self.neurons))

    def from_every_frame(self) -> "Scorer":
        """The same scorer, which skips no frame of a large recording."""
        twin = copy.copy(self)
        twin._spacing = 1
        return twin

    def on(self, held_out: Trials) -> "Scorer":
        """A scorer of these held-out frames."""
        return self if held_out is self.held_out else Scorer(self.training, held_out)

    def supported_horizon(self, wanted: int) -> int:
        """The longest horizon, up to the one wanted, that both parts of the data support."""
        return min(part.supported_horizon(wanted) for part in (self.training, self.held_out))

    def _n_origins(self, reach: int) -> int:
        return -(-self.held_out.n_pairs(reach) // self._spacing)

    def _pairs(
        self, forecaster: Forecaster, horizons: list[int], reach: int
    ) -> Iterator[tuple[int, Tensor, Tensor, Tensor]]:
        """The index of a horizon, with forecasts, their targets, and those before a reader's smoothing.

        All start from the same frames. Only the targets are standardised.
        """
        passed, device = 0, self.training.device
        frames = max(
            block_values(device, _VALUES_PER_CHUNK) // self.held_out.n_neurons, 4 * forecaster.lookback, 512
        )
        for chunk in self.held_out.chunks(forecaster.lookback, reach, frames, "Scoring", device):
            rows, scored = chunk.origins(reach), chunk.of_neurons(self.neurons)
            target, raw = self._survey.standardize(scored.activity), scored.unsmoothed(self.held_out.smoothing)
            if self._spacing > 1:
                every = torch.arange(len(target), device=device)[rows]
                rows, passed = every[-passed % self._spacing :: self._spacing], passed + len(every)
            for index, forecast in enumerate(forecaster.forecasts(chunk, rows, horizons, self.neurons)):
                later = shift(rows, horizons[index])
                yield index, forecast.to(device), target[later], raw[later]

    @torch.no_grad()
    def scores(
        self, forecaster: Forecaster, horizons: list[int], reach: int = 0, *, in_bits: bool = False
    ) -> list[Score]:
        """The score at each of these rising horizons, from frames that all of them and ``reach`` can follow."""
        reach, spike = max(reach, horizons[-1]), self.spike_size if in_bits else None
        device = self.training.device
        scores = [Score(len(self.neurons), self._n_origins(reach), device) for _ in horizons]
        for score in scores:
            score.spikes = SpikeScore((self._survey.spread.mean / spike).float().to(device)) if spike else None
        for index, forecast, target, raw in self._pairs(forecaster, horizons, reach):
            scores[index].add(self._survey.standardize(forecast), target)
            if spike and (spikes := scores[index].spikes):
                spikes.add(forecast / spike, (raw / spike).round_())
        return scores

    def curve(self, forecaster: Forecaster, reach: int) -> list[Score]:
        """The score at every horizon up to ``reach``. It is remembered, so a model's parts must not change."""
        parts = forecaster.children() if isinstance(forecaster, nn.Module) else [forecaster]
        return self.held_out.remember(
            ("curve", reach, self._spacing, *parts),
            lambda: self.scores(forecaster, list(range(1, reach + 1)), in_bits=True),
        )

    def mean_error(self, forecaster: Forecaster) -> float:
        """``1 - R²``, averaged over the next few frames. For counts, R² is a share of the Poisson deviance."""
        scores = self.scores(forecaster, sorted(set(map(self.supported_horizon, NEAR))), in_bits=True)
        return 1 - sum((score.spikes or score).r2 for score in scores) / len(scores)

    @torch.no_grad()
    def one_step_error(self, forecaster: Forecaster) -> float:
        """The mean absolute error one frame ahead, which outliers in the noise do not dominate."""
        pairs = self._pairs(forecaster, [1], 1)
        errors = (self._survey.standardize(forecast) - target for _, forecast, target, _ in pairs)
        total = sum(float(error.abs_().nansum()) for error in errors)
        return total / (self._n_origins(1) * len(self.neurons))
