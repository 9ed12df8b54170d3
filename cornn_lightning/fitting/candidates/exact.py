"""The paper's regression from each frame to the next, for a network's own rates or very smooth data."""

from typing import Any

import lightning as L

from cornn_lightning.evaluation.scores import Scorer
from cornn_lightning.fitting.candidate import TRIAL_ITERATIONS, Candidate, Choice
from cornn_lightning.module import CORNN
from cornn_lightning.optim.settings import PAPER_L2

_TRIAL_TOLERANCE = 2e-2
_HOPELESS = 1.2
_L2_FACTOR, _L2_TRIALS = 10**0.5, 12


class Exact(Candidate):
    """The recording is taken to be the rates. Variants are compared one frame ahead."""

    order = 0

    @property
    def recovers_network(self) -> bool:
        return not self.job.normalize or self.survey.looks_like_rates

    def variants(self) -> list[dict[str, Any]]:
        job = self.job
        if not (self.recovers_network or job.needs_one_step or self.survey.is_smooth):
            return []
        normalize = job.normalize and ("inputs" if self.recovers_network else "range")
        return [{"measurement": "exact", "normalize": normalize, "dynamics": form} for form in job.forms]

    def try_out(self) -> Choice:
        self._best: Choice | None = None
        self._least_error = float("inf")
        for arguments in self.variants():
            self._try(arguments)
        assert self._best is not None and self._best.model is not None
        is_held_out = self.scorer.held_out is not self.scorer.training
        if is_held_out and self.job.l2 == "auto" and self._best.model.solver.outcome().loss != "adaptive":
            self._walk_l2(self._best)
        return self._best

    def _walk_l2(self, start: Choice) -> None:
        """From the paper's l2, in whichever direction lowers the error."""
        for factor in (_L2_FACTOR, 1 / _L2_FACTOR):
            for steps in range(1, _L2_TRIALS):
                assert self._best is not None
                if not self._try(start.arguments | {"l2": PAPER_L2 * factor**steps}, self._best.model, 0.998):
                    break
            if self._best is not start:
                return

    def _try(self, arguments: dict[str, Any], start: CORNN | None = None, share_to_beat: float = 1.0) -> bool:
        """Make a trial fit, and keep it if it is the best so far."""
        job, scorer = self.job, self.scorer
        model = job.build(scorer.training, arguments | {"tol": max(job.tol or 0, _TRIAL_TOLERANCE)}, start)
        callbacks = [] if self._best is None else [_GiveUp(scorer, _HOPELESS * self._least_error)]
        description = f"Trying {model.dynamics} dynamics"
        job.train(model, scorer.training, description, min(job.max_iter, TRIAL_ITERATIONS), callbacks)
        error = scorer.one_step_error(model)
        if self._best is not None and not error < share_to_beat * self._least_error:
            return False
        self._best, self._least_error = Choice(arguments, model), error
        return True


class _GiveUp(L.Callback):
    """Stops a trial fit whose error is far above the leader's and no longer falls fast."""

    def __init__(self, scorer: Scorer, hopeless: float) -> None:
        self.scorer, self.hopeless = scorer, hopeless
        self.previous = float("inf")

    def on_train_epoch_end(self, trainer: L.Trainer, pl_module: L.LightningModule) -> None:
        assert isinstance(pl_module, CORNN)
        if trainer.current_epoch > 0:
            error = self.scorer.one_step_error(pl_module)
            # Five more iterations at the present pace would still not get there.
            trainer.should_stop |= error * (error / self.previous) ** 5 > self.hopeless
            self.previous = error


CANDIDATE = Exact
