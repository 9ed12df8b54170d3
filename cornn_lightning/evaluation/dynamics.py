"""Whether the network runs like the recording, and whether a linear system would do as well."""

from typing import Any

import torch
from torch import Tensor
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

    frames = max(min(_RUN_VALUES // model.n_neurons, _FRAMES[1], 4 * scorer.training.n_frames), _FRAMES[0])
    pieces = scorer.training.in_pieces(min(frames // _FEWEST_RUNS, _RUN_FRAMES))
    count = -(-frames * len(pieces) // pieces.n_frames)
    chosen, copies = (torch.arange(count) * len(pieces) // count).unique(return_inverse=True)
    first, runs = model.first_rates(pieces.subset(chosen.tolist()))[copies], pieces.subset(chosen[copies].tolist())
    compare = _Comparison(scorer)
    tables = {
        name: (generated(system, runs, first, scorer.neurons, scorer.spike_size, seed), runs.lengths)
        for name, system in systems.items()
    }
    density = _contest(*(compare.log_density(*table) for table in tables.values()))
    distances = {
        name: compare.distances(*table) for name, table in (tables | {"training": compare.training}).items()
    }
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


class _Comparison:
    """With the held-out frames, in the leading components of the standardised training frames."""

    def __init__(self, scorer: Scorer) -> None:
        self._standardize = survey_of(scorer.training.of_neurons(scorer.neurons)).standardize
        self.training, held_out = (_table(part, scorer.neurons) for part in (scorer.training, scorer.held_out))
        self._axes = torch.eye(len(scorer.neurons))
        smooth = self._states(*self.training)
        sizes, axes = torch.linalg.eigh((smooth.T @ smooth).double() / len(smooth))
        self._axes, self._sizes = (
            axes[:, -_COMPONENTS:].float(),
            sizes[-_COMPONENTS:].clamp(min=1e-12).sqrt().float(),
        )
        slices = torch.randn(len(self._sizes), _SLICES, generator=torch.Generator().manual_seed(0))
        self._slices = slices / (slices * self._sizes.unsqueeze(1)).norm(dim=0)
        self._lags = min(_LAGS, *(max(lengths) // 2 for _, lengths in (self.training, held_out)))
        self._held_out, self._wanted = self._states(*held_out), self._statistics(*held_out)

    def _components(self, activity: Tensor) -> Tensor:
        return self._standardize(activity.cpu()).float().nan_to_num_(0, 0, 0) @ self._axes

    def _states(self, activity: Tensor, lengths: list[int]) -> Tensor:
        """Blurred, so that those of spike counts are not all noise."""
        return next(blurred(self._components(activity), lengths, (_BLUR,)))

    def _statistics(self, activity: Tensor, lengths: list[int]) -> tuple[Tensor, Tensor]:
        """The quantiles along each slice, and the components' covariance at each lag."""
        slices = (self._states(activity, lengths) @ self._slices).sort(0).values
        table = pad_sequence([*self._components(activity).split(lengths)], batch_first=True)
        table = torch.nn.functional.pad(table, (0, 0, 0, self._lags))
        lagged = [
            torch.einsum("kta,ktb->ab", table.roll(-lag, 1), table) / max(sum(max(n - lag, 0) for n in lengths), 1)
            for lag in range(self._lags + 1)
        ]
        return slices[((torch.arange(100) + 0.5) / 100 * len(slices)).long()], torch.stack(lagged)

    def distances(self, activity: Tensor, lengths: list[int]) -> dict[str, float]:
        """The sliced Wasserstein distance in deviations, and the autocovariance's error over the variance."""
        (quantiles, lagged), (wanted_quantiles, wanted) = self._statistics(activity, lengths), self._wanted
        error = (lagged - wanted).square().sum((1, 2)).mean().sqrt() / wanted[0].norm()
        return {"states": float((quantiles - wanted_quantiles).abs().mean()), "autocovariance": float(error)}

    def log_density(self, activity: Tensor, lengths: list[int]) -> Tensor:
        """Each block's part of the mean log density of the held-out states, under a kernel estimate from these."""
        ours, wanted = (
            states[:: len(states) // _KERNELS + 1] / (_KERNEL * self._sizes)
            for states in (self._states(activity, lengths), self._held_out)
        )
        density = torch.cdist(wanted, ours).square_().div_(-2).exp_().mean(1).add_(0.3 / _KERNELS).log_()
        return torch.stack([block.sum() for block in density.tensor_split(BLOCKS)]) / len(density)


def _table(trials: Trials, neurons: Tensor) -> tuple[Tensor, list[int]]:
    some = trials.thinned(_FRAMES[1]).of_neurons(neurons).in_pieces(_RUN_FRAMES)
    return some.sample(some.n_frames, lookahead=0).activity, some.lengths
