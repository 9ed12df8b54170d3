"""One look at the training frames: which neurons can be fitted, and how to bring them to the scale of rates."""

from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from cornn_lightning.data.checks import are_rates, check_finite, check_rates
from cornn_lightning.data.chunk import Chunk, shift
from cornn_lightning.data.folds import spread_sample
from cornn_lightning.data.trials import Trials
from cornn_lightning.errors import InputError

_SAMPLED_VALUES, _FEWEST_ZEROS = 2**18, 0.005
_ASYMMETRY_NEURONS, _ASYMMETRY_FRAMES, _CLEAR = 100, 8000, 10.0  # standard errors
_ROUGHEST_SMOOTH = 1.0  # white noise gives 3, a random walk 2, and a smooth curve nearly 0


@dataclass
class Spread:
    """Statistics of each neuron, and of each input, in float64."""

    mean: Tensor
    deviation: Tensor
    roughness: Tensor
    """The mean square of second differences over that of first differences."""
    input_mean: Tensor
    input_deviation: Tensor


class Survey:
    """The range of each neuron is found at once, and the rest when it is first needed.

    The passes are on the trials' device, and what they find is on the CPU.

    Attributes:
        active: Whether a neuron takes at least two values.
        missing_share: The share of samples that are NaN.
    """

    def __init__(self, trials: Trials) -> None:
        self.trials = trials
        self.lowest = torch.full((trials.n_neurons,), torch.inf, dtype=torch.float64)
        self.highest = -self.lowest
        n_missing = 0
        for chunk in trials.chunks(lookahead=0, device=trials.device):
            low, high = chunk.activity.amin(0), chunk.activity.amax(0)
            if (has_gaps := not (low + high).sum().isfinite()) or chunk.inputs is not None:
                check_finite(chunk)
            if has_gaps:
                n_missing += int(chunk.activity.isnan().sum())
                low = chunk.activity.nan_to_num(torch.inf).amin(0)
                high = chunk.activity.nan_to_num(-torch.inf).amax(0)
            self.lowest, self.highest = self.lowest.minimum(low.cpu()), self.highest.maximum(high.cpu())
        self.empty = self.lowest > self.highest
        self.active = self.highest > self.lowest
        self.missing_share = n_missing / (trials.n_frames * trials.n_neurons)

    @cached_property
    def spread(self) -> Spread:
        # Sums of values brought into [0, 1] lose nothing to an offset, and overflow at no scale.
        origin, span = self.lowest.where(~self.empty, 0), (self.highest - self.lowest).where(self.active, 1)
        device, inputs = self.trials.device, []
        sums = torch.zeros(5, self.trials.n_neurons, dtype=torch.float64, device=device)
        for chunk in self.trials.chunks(lookahead=2, device=device):
            values = (chunk.activity - origin.to(device)).div_(span.to(device)).float()
            sums += _sums(values, chunk)
            if chunk.inputs is not None:
                inputs.append(chunk.inputs[chunk.origins(0)].cpu().double())
        count, total, squares, first, second = sums.cpu()
        mean = total / count.clamp(min=1)
        deviation = (squares / count.clamp(min=1) - mean**2).clamp(min=1e-12).sqrt()
        drive = torch.cat(inputs) if inputs else torch.zeros(0, 0, dtype=torch.float64)
        input_deviation = (drive - drive.mean(0)).square().mean(0).sqrt()
        varies = input_deviation > 1e-12 * drive.mean(0).abs()
        return Spread(
            origin + span * mean,
            (span * deviation).where(self.active, 1),
            (second / first).nan_to_num(3),
            drive.mean(0),
            input_deviation.where(varies, 1),
        )

    @property
    def is_smooth(self) -> bool:
        """Whether the change from one frame to the next is mostly dynamics, and not measurement noise."""
        return bool(self.spread.roughness[self.active].median() < _ROUGHEST_SMOOTH)

    @cached_property
    def leaks_in_rates(self) -> bool:
        """Whether traces clearly leave their extremes faster than they approach them.

        Leaky rates do. Leaky currents, and any white noise on top, look the same when time runs backward.
        """
        chunk = self.trials.of_neurons(spread_sample(self.active, _ASYMMETRY_NEURONS)).sample(_ASYMMETRY_FRAMES)
        chunk = chunk.to(self.trials.device)
        values, scores = chunk.activity - chunk.activity.nanmean(0), []
        for width in (1, 4):
            rows = chunk.origins(3 * width - 1)
            early, late = (
                sum(values[shift(rows, first + step)] for step in range(width)) for first in (0, 2 * width)
            )
            level, change = torch.as_tensor(late + early), torch.as_tensor(late - early)
            skew = (level * change**3).nanmean(0) / (
                level.square().nanmean(0).sqrt() * change.abs().pow(3).nanmean(0)
            )
            skew = skew[skew.isfinite()]
            scores.append(len(skew) > 2 and skew.mean() < -_CLEAR * skew.std() / len(skew) ** 0.5)
        return any(scores)

    @cached_property
    def looks_like_counts(self) -> bool:
        """Whether most neurons are often at zero, and else at whole multiples of one step."""
        chunk = self.trials.sample(_SAMPLED_VALUES // self.trials.n_neurons + 50, lookback=1)
        values = chunk.unsmoothed(self.trials.smoothing)[:, self.active]
        values = values[~values.isnan()]
        positive = values[values > 1e-4 * values.max()] if len(values) else values
        if not len(positive) or len(positive) > (1 - _FEWEST_ZEROS) * len(values):
            return False
        multiples = values / positive.min()
        is_whole = (multiples - multiples.round()).abs() < 0.02
        # A bin that was observed only in part has a larger rate, which is no whole multiple.
        is_mostly_whole = is_whole.float().mean() > 0.99 or is_whole[multiples > 0.5].float().mean() > 1 / 3
        return bool(is_mostly_whole and multiples.max() < 1000 and self.lowest[self.active].min() >= 0)

    def check_counts(self) -> None:
        """Refuse activity that cannot be spike counts."""
        if (negative := (self.active & (self.lowest < 0)).nonzero()).numel():
            neuron = int(negative[0])
            raise InputError(
                f"measurement='poisson' is for spike counts, but neuron {neuron} goes down to "
                f"{self.lowest[neuron]:.4g}. Give the counts as they were binned, or use measurement='gaussian'."
            )

    def standardize(self, activity: Tensor) -> Tensor:
        """Each neuron less its mean, over its deviation, in float32."""
        centred = activity - self.spread.mean.to(activity)
        return centred.div_(self.spread.deviation.to(activity)).float()


def extremes_of(trials: Trials) -> Survey:
    """The survey of any trials, even those with nothing to fit. It is made once if they are frozen."""
    return trials.remember("survey", lambda: Survey(trials))


def survey_of(trials: Trials, rates_only: bool = False) -> Survey:
    """The survey of trials that are to be fitted. ``rates_only`` refuses what cannot be rates."""
    survey = extremes_of(trials)
    if not survey.active.any():
        raise InputError(
            "No neuron changes in the frames to be fitted: each is constant or missing throughout. "
            "Check that this is the activity, as (time, neurons)."
        )
    if rates_only and not are_rates(survey.highest.maximum(-survey.lowest)[survey.active]):
        for chunk in trials.chunks(lookahead=0):
            check_rates(chunk)
    return survey


def _sums(values: Tensor, chunk: Chunk) -> Tensor:
    own, rows = values[chunk.origins(0)], chunk.origins(2)
    first = values[shift(rows, 1)] - values[rows]
    second = (values[shift(rows, 2)] - values[shift(rows, 1)]).sub_(first)
    first.add_(second, alpha=0)  # so that both sums skip the same missing samples
    parts = (own * 0 + 1, own, own.square(), first.square_(), second.square_())
    return torch.stack([part.nansum(0) for part in parts]).double()
