"""A low-rank network behind noise: for a population that follows a few shared variables, and for a large one."""

import copy
import math
from typing import Any

import lightning as L

from cornn_lightning.data.trials import Trials
from cornn_lightning.fitting.candidate import SHARE_OF_SCORE, Attempt, Candidate, is_clearly_better
from cornn_lightning.module import CORNN
from cornn_lightning.solvers.low_rank.solver import LowRankSolver

_RANKS, FIRST_RANK = (1, 2, 4, 8, 16, 32), 4
_FEWEST_FRAMES, _TRIAL_FRAMES, _MOST_FRAMES = 1000, 3000, 16_000
_TRIAL_SPIKES, _TRIAL_VALUES, _ROUNDS = 50_000, 2**22, 15
_GLIMPSE_VALUES, _HOPELESS = 2**18, 1.4  # the latter times the error at full rank
_TIE = 10  # nats, within which the plainer model is taken
_SHORTEST_TRIAL = 50  # frames; in fewer, an indicator cannot be told from the state in which the trial began


class LowRank(Candidate):
    """The rank is halved, or else doubled, for as long as that makes the held-out frames more likely.

    Only full rank can say which neuron drives which, and enough latents can imitate any network. So full rank
    stays unless the first few latents already forecast clearly better.
    """

    order = 50
    has_full_rank = False

    def variants(self) -> list[dict[str, Any]]:
        job, n_neurons = self.job, int(self.survey.active.sum())
        most = min(n_neurons // 2, math.isqrt(8 * n_neurons))  # beyond that, the state costs more than the neurons
        shared = {"measurement": job.noise_kind(self.survey), "indicator_decay": job.indicator_decay}
        ranks = [rank for rank in _RANKS if rank <= max(most, 1)] if job.rank == "auto" else [job.rank]
        return [shared | {"rank": rank} for rank in ranks]

    def training(self) -> Trials:
        return self.scorer.training.thinned(self._trial_frames)

    @property
    def _trial_frames(self) -> int:
        """Sparse counts need more frames to show a latent, and thousands of neurons fewer."""
        spike = self.scorer.spike_size
        rate = float(self.survey.spread.mean[self.survey.active].sum()) / spike if spike else math.inf
        enough = min(max(_TRIAL_VALUES / len(self.survey.active), _FEWEST_FRAMES), _TRIAL_FRAMES)
        return int(min(max(_TRIAL_SPIKES / rate, enough), _MOST_FRAMES))

    def cautions(self) -> list[str]:
        obstacle = self.job.may_have_full_rank and self.job.obstacle(self.scorer.training)
        caution = f"Full rank was not tried, because {obstacle}. To ask for wiring, fit fewer neurons."
        return [caution] if obstacle else []

    def try_out(self) -> list[Attempt]:
        if self._is_hopeless() or not self._may_win(first := self.first()):
            return []
        best, trials = self.descend(first), self.scorer.training
        ranks = [each["rank"] for each in self.variants()]
        higher = [rank for rank in ranks if rank > first.arguments["rank"]] if best is first else []
        is_open = self.job.measurement == "auto" and best.arguments["measurement"] == "gaussian"
        if is_open and trials.n_frames >= _SHORTEST_TRIAL * len(trials):
            best = self._walk(best, [best.arguments | {"measurement": "calcium"}], -_TIE)
        best = self._walk(best, [best.arguments | {"rank": rank} for rank in higher])
        return [best._replace(is_decisive=True)]

    def _is_hopeless(self) -> bool:
        """Where the first trial fit of traces would be costly, a glimpse may show that it is far behind."""
        frames = max(_GLIMPSE_VALUES // len(self.survey.active), _FEWEST_FRAMES // 2)
        if not self.rivals or self.scorer.spike_size is not None or 2 * frames > self.training().n_frames:
            return False
        arguments, some = self._first_variant(), self.scorer.training.thinned(frames)
        self.job.train(model := self.job.build(some, arguments), some, "Trying a low rank", 4, is_trial=True)
        return self.scorer.mean_error(model) > _HOPELESS * min(rival.error for rival in self.rivals)

    def _first_variant(self) -> dict[str, Any]:
        ladder = self.variants()
        return ladder[max(sum(variant["rank"] <= FIRST_RANK for variant in ladder) - 1, 0)]

    def first(self) -> Attempt:
        return self.attempts(_ROUNDS, [self._first_variant()])[0]

    def descend(self, first: Attempt) -> Attempt:
        lower = [each for each in self.variants() if each["rank"] < first.arguments["rank"]]
        return self._walk(first, lower[::-1], _TIE)

    def fitted(self, arguments: dict[str, Any], *_: Any, **__: Any) -> CORNN:
        """Once, for all candidates of low rank."""
        higher = [each.model for each in self.tried if each.arguments["rank"] > arguments["rank"]]
        rivals = [model.last_iteration["solver/objective"] for model in higher if model.logged_iterations]
        return self.scorer.training.remember(
            ("low rank", *arguments.values()),
            lambda: Candidate.fitted(self, arguments, _ROUNDS, callbacks=[_StopIfHopeless(rivals)]),
        )

    def complete(self, attempt: Attempt) -> None:
        model = attempt.model
        assert isinstance(model.solver, LowRankSolver)
        model.network = copy.deepcopy(model.network)  # a network's scores are remembered
        model.solver.match_runs(self.training())

    def _may_win(self, attempt: Attempt) -> bool:
        if not self.rivals:
            return True
        if self.scorer.spike_size is not None:
            ours, *theirs = (self.scorer.next_frame_bits(each.model) for each in (attempt, *self.rivals))
            return ours - max(theirs) > SHARE_OF_SCORE * abs(ours)
        # The noise of a trace is forecast from its own past, which is no merit of the latents.
        return self.beats_own_past(attempt) and all(is_clearly_better(attempt, rival) for rival in self.rivals)

    def _walk(self, best: Attempt, variants: list[dict[str, Any]], allowance: float = 0) -> Attempt:
        for arguments in variants:
            found = self.attempts(_ROUNDS, [arguments])
            if not found or not self._log_likelihood(found[0]) + allowance > self._log_likelihood(best):
                break
            best = found[0]
        return best

    def _log_likelihood(self, attempt: Attempt) -> float:
        """Forecasts hardly tell low ranks apart: most of what a further latent holds is gone in a few frames."""
        held_out = self.scorer.held_out.thinned(self._trial_frames)
        return held_out.remember(
            ("likelihood", attempt.model), lambda: attempt.model.infer(held_out).log_likelihood or 0
        )


class _StopIfHopeless(L.Callback):
    """Stops a trial fit of fewer latents that would not catch up with the others, even at its present pace."""

    def __init__(self, rivals: list[float]) -> None:
        self.least = min(rivals, default=math.inf)

    def on_train_epoch_end(self, trainer: L.Trainer, pl_module: L.LightningModule) -> None:
        assert isinstance(pl_module, CORNN)
        if trainer.current_epoch >= 3:
            before, now = (logged["solver/objective"] for logged in pl_module.logged_iterations[-2:])
            trainer.should_stop |= now - _ROUNDS * (before - now) > self.least


CANDIDATE = LowRank
