"""The choice of the measurement, the form of the dynamics and the rank: a greedy search with one comparison."""

import math
import warnings
from dataclasses import dataclass
from typing import Any, NamedTuple

import lightning as L
from torch.linalg import LinAlgError

from cornn_lightning.data.survey import survey_of
from cornn_lightning.errors import ConvergenceWarning, SolverError, warn
from cornn_lightning.evaluation.rivals import OwnHistory
from cornn_lightning.evaluation.scores import NEAR, Scorer
from cornn_lightning.fitting.exact import Exact
from cornn_lightning.fitting.job import Job, TrialFit
from cornn_lightning.model.nuisance import SPREAD
from cornn_lightning.module import CORNN
from cornn_lightning.solvers.latent.solver import LatentSolver
from cornn_lightning.solvers.low_rank.solver import LowRankSolver

# Shares of the error; the margins where all can be forecast. The last is asked of a low rank that hides wiring.
_TIE, _MARGIN, _WIDE_MARGIN = 0.001, 0.01, 0.04
_FIRST_RANK, _MOST_GATES = 4, 4  # the latter unless gating is asked for: each input has weights of its own
_EARLY_ROUND, _FAR_BEHIND = 3, 1.4
_STRONG_DRIFT = 0.02  # of the recording's variance
_FULL_FRAMES, _FRAMES_PER_NEURON = 6000, 30  # with fewer, the error of the weights decides the comparison
_FEWEST_FRAMES, _FRAMES, _MOST_FRAMES = 1000, 3000, 16_000  # of a trial fit of low rank
_SPIKES, _VALUES = 50_000, 2**21  # in those frames
_MOST_EXACT, _MOST_JOINT = 10_000, 2000  # neurons at full rank, unless it is asked for


class Choice(NamedTuple):
    """The winner's arguments and trial fit, the best score of each measurement and rank, and any warning."""

    arguments: dict[str, Any]
    model: CORNN | None
    compared: dict[str, float]
    ranks: dict[int | str, float]
    cautions: list[str]


def _spikes_per_frame(scorer: Scorer) -> float | None:
    """Of the whole population; ``None`` for traces."""
    survey = survey_of(scorer.training)
    return scorer.spike_size and float(survey.spread.mean[survey.active].sum()) / scorer.spike_size


def _complexity(fit: TrialFit) -> tuple[float, ...]:
    model, kind = fit.model, fit.arguments["measurement"]
    return model.rank or math.inf, kind != "exact", kind == "calcium", model.dynamics == "current", model.is_gated


def gains(error: float, plain_error: float, margin: float = _WIDE_MARGIN) -> bool:
    """Whether an error is clearly below that of a plainer forecast, and below that of the mean."""
    return error < (1 - _TIE - margin * (1 - error)) * min(plain_error, 1)


def is_better(fit: TrialFit, other: TrialFit) -> bool:
    """A further latent, or an indicator, only adds to a model. Any other step must gain more."""
    plain, rich = sorted((other, fit), key=_complexity)
    adds_latents = rich.model.rank not in (None, plain.model.rank)
    adds_indicator = plain.arguments != rich.arguments == plain.arguments | {"measurement": "calcium"}
    margin = 0 if adds_latents or adds_indicator else _MARGIN
    return fit is (rich if gains(rich.error, plain.error, margin) else plain)


@dataclass
class _StopIfFarBehind(L.Callback):
    """A trial fit has most of its score after a few rounds, and is then stopped if its error is above this."""

    scorer: Scorer
    hopeless: float

    def on_train_epoch_end(self, trainer: L.Trainer, pl_module: L.LightningModule) -> None:
        assert isinstance(pl_module, CORNN)
        if trainer.current_epoch == _EARLY_ROUND:
            trainer.should_stop |= self.scorer.mean_error(pl_module) > self.hopeless


class Search:
    """Fits models to samples of the training frames, scores all on the same held-out ones, and keeps the best."""

    def __init__(self, job: Job, scorer: Scorer) -> None:
        self.job, training = job, scorer.training
        frames = min(max(_VALUES // training.n_neurons, _FEWEST_FRAMES), _FRAMES)
        if rate := _spikes_per_frame(scorer):  # sparse counts need more frames to show a latent
            frames = int(min(max(_SPIKES / rate, frames), _MOST_FRAMES))
        self.scorer, self.for_low_rank = scorer.on(scorer.held_out.thinned(frames)), training.thinned(frames)
        more = max(_FULL_FRAMES, _FRAMES_PER_NEURON * training.n_neurons, frames)
        self.for_full_rank = training if job.reproduce or job.measurement == "filtered" else training.thinned(more)
        self.best: TrialFit | None = None
        self.scores: list[tuple[Any, float, dict[str, Any]]] = []
        self.failures: list[Exception] = []

    def enter(self, arguments: dict[str, Any], model: CORNN) -> TrialFit:
        """Score a fitted model, which becomes the best if it is."""
        fit = TrialFit(arguments, model, self.scorer.mean_error(model))
        if math.isfinite(fit.error):
            self.scores.append((_complexity(fit), 1 - fit.error, arguments))
            self.best = fit if self.best is None or is_better(fit, self.best) else self.best
        return fit

    def wins(self, arguments: dict[str, Any]) -> bool:
        """Fit and enter a model, and say whether it is now the best."""
        is_low = "rank" in arguments
        trials, callbacks = self.for_low_rank if is_low else self.for_full_rank, []
        if is_low and self.best and not self.best.model.rank and _FAR_BEHIND * self.best.error < 1:
            callbacks.append(_StopIfFarBehind(self.scorer, _FAR_BEHIND * self.best.error))
        elif not is_low and self.job.may_have_low_rank and self.scorer.spike_size:  # worse than the mean
            callbacks.append(_StopIfFarBehind(self.scorer, 1))
        is_wider = is_low and self.best and (self.best.model.rank or math.inf) < arguments["rank"]
        start = self.best.model if self.best and is_wider else None
        try:
            return self.enter(arguments, self.job.trial_fit(trials, arguments, start, callbacks)) is self.best
        except (SolverError, LinAlgError) as failure:
            self.failures.append(failure)
            return False

    def takes_exact(self, exact: Exact) -> bool:
        """Enter the exact model, and say whether the recording is a network's rates, so that no other can win."""
        try:
            fit = exact.fit()
        except (SolverError, LinAlgError) as failure:
            self.failures.append(failure)
            return False
        if fit is None or self.enter(fit.arguments, fit.model) is not self.best:
            return False
        return not self.job.may_choose_noisy or exact.shows_rates(fit.model)

    def climb(self, start: dict[str, Any], name: str, values: list[Any]) -> dict[str, Any]:
        """Give one argument each of these other values, for as long as that wins."""
        for value in [value for value in values if value != start[name]]:
            if not self.wins(start | {name: value}):
                break
            start = start | {name: value}
        return start

    def at_full_rank(self, fulls: list[dict[str, Any]], kinds: list[str]) -> None:
        """The form of the dynamics, and then the measurement. Their winner meets any exact model."""
        exact, self.best, first = self.best, None, fulls[0]
        self.wins(first)
        plain = self.best
        mark = plain.model.solver.indicator_mark if plain else None
        # Where tanh hardly bends, the two forms are one network.
        if mark is not None or not (plain and isinstance(plain.model.solver, LatentSolver)):
            first = self.climb(first, "dynamics", list(dict.fromkeys(full["dynamics"] for full in fulls)))
        # An indicator can forecast alike whether it is there or not. The bends of tanh know better.
        if mark is None or plain is None or self.best is not plain:
            if (behind := self.climb(first, "measurement", kinds)) is not first:
                # Leaky currents may have won only by standing in for the indicator.
                self.climb(behind, "dynamics", [fulls[0]["dynamics"]])
        elif mark > 0 and len(kinds) > 1:
            self.best = None
            self.wins(first | {"measurement": kinds[1]})
            if self.best is None or gains(plain.error, self.best.error):  # hidden input leaves a mark too
                self.best = plain
        if exact and not (self.best and is_better(self.best, exact)):
            self.best = exact

    def at_low_rank(self, kinds: list[str], ranks: list[int]) -> None:
        """Enough latents can imitate any network, so higher ranks are tried only if the first holds its own."""
        full, place = self.best, sum(rank <= _FIRST_RANK for rank in ranks[1:])
        low: dict[str, Any] = {"measurement": kinds[0], "rank": ranks[place]}
        self.wins(low)
        if self.job.gating == "auto" and 0 < self.for_low_rank.n_inputs <= _MOST_GATES:
            low = self.climb(low | {"gating": False}, "gating", [True])
        if self.best is full:
            return
        if full and self.best and not self._merits_latents(self.best.model, full.model):
            self.best = full
            return
        low = self.climb(low, "measurement", kinds)
        if self.climb(low, "rank", ranks[place::-1]) is low:
            is_highest = self.climb(low, "rank", ranks[place:])["rank"] == ranks[-1]
            # With all the latents that it may have, a network is not of low rank, and a tie is not enough.
            if is_highest and full and self.best and not gains(self.best.error, full.error):
                self.best = full

    def _merits_latents(self, low: CORNN, full: CORNN) -> bool:
        """A low rank can also gain by what is no dynamics: a trace's own noise, or drift over trials."""
        assert self.best is not None
        if full.has_drift and isinstance(low.solver, LowRankSolver) and not low.solver.can_drift:
            drift, units = full.nuisance.drift[:, SPREAD].cpu(), full.measurement.scale.cpu()
            share = drift * (units / survey_of(self.for_full_rank).spread.deviation).square()
            if share[full.measurement.active.cpu()].mean() > _STRONG_DRIFT:
                return False
        own = OwnHistory(self.for_low_rank, self.scorer.neurons, self.scorer.supported_horizon(NEAR[-1]))
        return self.scorer.spike_size is not None or gains(self.best.error, self.scorer.mean_error(own))

    def winner(self) -> TrialFit:
        if self.best is None:
            remedy = "No trial fit gave finite forecasts. Give alpha or a larger l2."
            raise self.failures[0] if self.failures else SolverError(remedy)
        for failure in self.failures:
            warn(f"One kind of model failed, and was left out of the choice: {failure}")
        return self.best

    def best_scores(self, name: str) -> dict[Any, float]:
        """For each value of an argument, from the plainest model on."""
        found: dict[Any, float] = {}
        for _, score, arguments in sorted(self.scores, key=lambda entry: entry[0]):
            value = arguments.get(name, "full")
            found[value] = max(score, found.get(value, score))
        return found


def choose(job: Job, scorer: Scorer) -> Choice:
    """What the user left open. The winner's trial fit is the model that the verdict scores."""
    training, search, exact = scorer.training, Search(job, scorer), Exact(job, scorer)
    kinds, ranks = job.measurements(exact.survey), job.low_ranks(int(exact.survey.active.sum()))
    # The data alone set these limits, so that free memory never picks the model.
    has_exact, is_small = (not ranks or training.n_neurons <= most for most in (_MOST_EXACT, _MOST_JOINT))
    n_spikes = (_spikes_per_frame(scorer) or math.inf) * training.n_frames
    has_full = (
        job.may_have_full_rank and is_small and (not ranks or n_spikes > int(exact.survey.active.sum()) ** 2)
    )
    exacts = exact.variants() if has_exact and job.may_have_full_rank else []
    fulls = job.at_full_rank(kinds, exact.survey) if has_full else []
    options = exacts + fulls + [{"measurement": kind, "rank": rank} for kind in kinds for rank in ranks]
    if len(options) == 1 and scorer.held_out is training:
        return Choice(options[0], None, {}, {}, [])

    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ConvergenceWarning)  # only the final fit needs to converge
        is_open = not (exacts and search.takes_exact(exact)) and kinds
        if is_open and fulls:
            search.at_full_rank(fulls, kinds)
        if is_open and ranks:
            search.at_low_rank(kinds, ranks)
        arguments, model, _ = search.winner()
        # A small sample can rank the models, but the verdict would then be of a far poorer one than is returned.
        if model.rank and scorer.held_out is not training and 2 * search.for_low_rank.n_frames < training.n_frames:
            model = job.trial_fit(training, arguments, model)
    if isinstance(model.solver, LowRankSolver) and scorer.held_out is not training:
        model.solver.match_runs(training)
    if arguments["measurement"] == "filtered":
        arguments["stride"] = model.stride
    caution = f"Full rank is not tried on over {_MOST_JOINT} neurons. To ask for wiring, give rank='full'."
    cautions = [caution] if model.rank and job.may_have_full_rank and not is_small else []
    return Choice(arguments, model, search.best_scores("measurement"), search.best_scores("rank"), cautions)
