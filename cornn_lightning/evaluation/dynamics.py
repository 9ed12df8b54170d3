"""Whether the network runs like the recording, and whether a linear system would do as well."""

from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad
from torch.nn.utils.rnn import pad_sequence

from cornn_lightning.data.survey import survey_of
from cornn_lightning.data.trials import Trials
from cornn_lightning.evaluation.generation import generated
from cornn_lightning.evaluation.linear_control import linear_control
from cornn_lightning.evaluation.scores import BLOCKS, Scorer
from cornn_lightning.evaluation.smoothing_baseline import blurred
from cornn_lightning.model import DynamicalModel

_ALLOWANCE = 0.2  # how much further than the training frames a run may be from the held-out ones
_RUN_FRAMES, _FRAMES, _RUN_VALUES = 400, (1000, 12_000), 2**20
_FEWEST_RUNS = 8
_COMPONENTS, _SLICES, _BLUR, _LAGS = 3, 64, 2, 50
_KERNEL, _KERNELS = 0.25, 3000  # its width is in deviations
_SURE = 2.5  # standard errors
_TUNING = 0.02  # of the forecast's error
_CHANCE = 0.1  # nats; a skewed tuning, or another set of runs, gains less


@torch.no_grad()
def dynamics_scores(model: DynamicalModel, scorer: Scorer, horizon: int, seed: int) -> dict[str, Any]:
    """``metrics["dynamics"]``. The network beats the linear system in its forecasts, or in where its runs go."""
    systems = {"model": model, "linear": linear_control(model, scorer.training)}
    horizons = sorted({min(2**power, horizon) for power in range(4)})
    ours, theirs = scorer.curve(model, horizon), scorer.scores(systems["linear"], horizons, horizon, in_bits=True)
    curves = [ours[ahead - 1] for ahead in horizons], theirs
    forecast = _contest(*(torch.stack([score.by_block for score in curve]).mean(0) for curve in curves))

    frames = max(min(_RUN_VALUES // model.n_neurons, _FRAMES[1]), _FRAMES[0])
    pieces = scorer.training.in_pieces(min(frames // _FEWEST_RUNS, _RUN_FRAMES))
    count = -(-frames * len(pieces) // pieces.n_frames)
    chosen, copies = (torch.arange(count) * len(pieces) // count).unique(return_inverse=True)
    first, runs = model.first_rates(pieces.subset(chosen.tolist()))[copies], pieces.subset(chosen[copies].tolist())
    compare = _Comparison(scorer)
    made = {
        name: compare.run(generated(system, runs, first, scorer.neurons, scorer.spike_size, seed), runs.lengths)
        for name, system in systems.items()
    }
    density = _contest(*map(compare.log_density, made.values()))
    distances = {name: compare.distances(run) for name, run in (made | {"training": compare.training}).items()}
    found = {score: {name: each[score] for name, each in distances.items()} for score in distances["model"]}
    # At full rank the tanh also stands in for any bend of the tuning, which a low rank's control shares.
    least = _TUNING * (1 - forecast["linear"]) if model.rank is None else 0
    return {
        "nonlinear": forecast["model"] > 0 and (_is_won(forecast, least) or _is_won(density, _CHANCE)),
        "runs_like_recording": all(each["model"] <= each["training"] + _ALLOWANCE for each in found.values()),
        "forecast": forecast,
        "density": density,
        **found,
    }


def _contest(ours: Tensor, theirs: Tensor) -> dict[str, float]:
    """Of two scores that are sums over blocks of time, with the standard error of their difference."""
    error = float((ours - theirs).std()) * len(ours) ** 0.5
    return {"model": float(ours.sum()), "linear": float(theirs.sum()), "error": error}


def _is_won(contest: dict[str, float], least: float) -> bool:
    return contest["model"] - contest["linear"] > max(_SURE * contest["error"], least)


class _Run(NamedTuple):
    """Trials end to end, in the components of a :class:`_Comparison`."""

    components: Tensor
    states: Tensor
    """The same blurred, so that those of spike counts are not all noise."""
    lengths: list[int]


class _Comparison:
    """With the held-out frames, in the leading components of the standardised training frames."""

    def __init__(self, scorer: Scorer) -> None:
        self._survey, self._device = survey_of(scorer.training.of_neurons(scorer.neurons)), scorer.training.device
        training, held_out = (_table(part, scorer.neurons) for part in (scorer.training, scorer.held_out))
        smooth = _blurred(self._standard(training[0]), training[1])
        sizes, axes = torch.linalg.eigh((smooth.T @ smooth).double() / len(smooth))
        self._axes, self._sizes = (
            axes[:, -_COMPONENTS:].float(),
            sizes[-_COMPONENTS:].clamp(min=1e-12).sqrt().float(),
        )
        slices = torch.randn(len(self._sizes), _SLICES, generator=torch.Generator().manual_seed(0)).to(self._axes)
        self._slices = slices / (slices * self._sizes.unsqueeze(1)).norm(dim=0)
        self._lags = min(_LAGS, *(max(lengths) // 2 for _, lengths in (training, held_out)))
        self.training, self._held_out = self.run(*training), self.run(*held_out)
        self._wanted = self._statistics(self._held_out)

    def _standard(self, activity: Tensor) -> Tensor:
        return self._survey.standardize(activity.to(self._device)).nan_to_num_(0, 0, 0)

    def run(self, activity: Tensor, lengths: list[int]) -> _Run:
        components = self._standard(activity) @ self._axes
        return _Run(components, _blurred(components, lengths), lengths)

    def _statistics(self, run: _Run) -> tuple[Tensor, Tensor]:
        """The quantiles along each slice, and the components' covariance at each lag."""
        slices = (self._slices.T @ run.states.T).sort(1).values
        table = pad_sequence([*run.components.split(run.lengths)], batch_first=True)
        frames = pad(table, (0, 0, 0, self._lags)).flatten(0, 1)
        later = pad(frames, (0, 0, 0, self._lags)).unfold(0, len(frames), 1)
        counts = [max(sum(max(n - lag, 0) for n in run.lengths), 1) for lag in range(self._lags + 1)]
        lagged = later @ frames / frames.new_tensor(counts)[:, None, None]
        return slices[:, ((torch.arange(100) + 0.5) / 100 * len(run.states)).long()], lagged

    def distances(self, run: _Run) -> dict[str, float]:
        """The sliced Wasserstein distance in deviations, and the autocovariance's error over the variance."""
        (quantiles, lagged), (wanted_quantiles, wanted) = self._statistics(run), self._wanted
        error = (lagged - wanted).square().sum((1, 2)).mean().sqrt() / wanted[0].norm()
        return {"states": float((quantiles - wanted_quantiles).abs().mean()), "autocovariance": float(error)}

    def log_density(self, run: _Run) -> Tensor:
        """Each block's part of the mean log density of the held-out states, under a kernel estimate from these."""
        ours, wanted = (
            states[:: len(states) // _KERNELS + 1] / (_KERNEL * self._sizes)
            for states in (run.states, self._held_out.states)
        )
        density = torch.cdist(wanted, ours).square_().div_(-2).exp_().mean(1).add_(0.3 / _KERNELS).log_()
        return torch.stack([block.sum() for block in density.tensor_split(BLOCKS)]) / len(density)


def _blurred(values: Tensor, lengths: list[int]) -> Tensor:
    return next(blurred(values, lengths, (_BLUR,)))


def _table(trials: Trials, neurons: Tensor) -> tuple[Tensor, list[int]]:
    some = trials.thinned(_FRAMES[1]).of_neurons(neurons).in_pieces(_RUN_FRAMES)
    return some.sample(some.n_frames, lookahead=0).activity, some.lengths
