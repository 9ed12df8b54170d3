"""The solver for ``reproduce=True``."""

import math
from typing import Any

import torch

from cornn_lightning.errors import InputError
from cornn_lightning.model import DynamicalModel
from cornn_lightning.optim import Mask, ZeroDiagonal
from cornn_lightning.solvers.base import Pass, Settings, Step
from cornn_lightning.solvers.latent import exchange
from cornn_lightning.solvers.latent.nuisance import Wanted
from cornn_lightning.solvers.latent.solver import LatentSolver
from cornn_lightning.solvers.reproducing.shooting import Shooting

_JOINT_ROUNDS = 3
_FIRST_LENGTH, _GROWTH, _EASING = 15, 2, 0.5
_LONGEST = 120
_STEPS_PER_EPOCH, _MOST_ITERATIONS = 1500, 30
_LAST_GAIN, _PATIENCE = 0.005, 3


class ReproducingSolver(LatentSolver):
    """A few rounds of the joint fit, and then free runs of growing length. The best whole runs are kept.

    It has converged when whole runs have stopped gaining ``tol`` of the variance in an epoch.
    """

    may_saturate = takes_stimulation = keeps_frames = has_bins = False
    wanted = Wanted(False, 0, 0)  # a free run has the network alone, so that must account for everything

    def __init__(self, model: DynamicalModel, settings: Settings) -> None:
        for constraint in settings.constraints:
            if not isinstance(constraint, Mask | ZeroDiagonal):
                raise InputError(
                    f"reproduce=True cannot enforce {type(constraint).__name__} while the network runs free. "
                    "It takes a Mask; leave out the other constraints, or reproduce."
                )
        super().__init__(model, settings)
        self._shooting: Shooting | None = None

    def options(self) -> tuple[str, ...]:
        return ()

    def warm_start(self, other: DynamicalModel) -> None:
        """Weights that were bent to run through other trials are no better a start than the regression."""

    def _new_shooting(self) -> Shooting:
        model = self.model
        if "latest" in (progress := self._state["shooting"]):  # a finished run holds its best weights instead
            exchange.assign(model, exchange.expand(model, progress["latest"].to(model.recurrent_weight)))
        allowed = exchange.expand(model, torch.ones_like(exchange.weights_of(model)))
        for constraint in self.settings.constraints + [ZeroDiagonal()] * (not self.settings.self_connections):
            allowed[:, : model.n_neurons] = constraint.prox(allowed[:, : model.n_neurons], 1.0)
        allowed[:, -1] *= model.bias is not None
        return Shooting(model, self.training_trials(), allowed)

    @torch.no_grad()
    def end_epoch(self, chunks: Pass, step: Step) -> dict[str, float]:
        if "shooting" not in self._state:
            values = super().end_epoch(chunks, step)
            self._state["converged"] = False
            if self._state["rounds"] >= _JOINT_ROUNDS:
                super().finish()
                self._state["shooting"] = {
                    "length": _FIRST_LENGTH,
                    "least": math.inf,
                    "idle": 0,
                    "regularization": 1.0,
                }
            return values

        shooting = self._shooting = self._shooting or self._new_shooting()
        progress, before = dict(self._state["shooting"]), exchange.weights_of(self.model)
        is_whole = progress["length"] >= min(_LONGEST, max(stop - first for first, stop in shooting.bounds))
        stretches = shooting.stretches(min(progress["length"], _LONGEST))
        iterations = min(_STEPS_PER_EPOCH // max(stop - first for first, stop in stretches), _MOST_ITERATIONS)
        shooting.improve(
            stretches, iterations, progress["regularization"], self.settings.seed + self._state["rounds"]
        )
        step()

        unexplained, weights = shooting.unexplained(), exchange.weights_of(self.model)
        gains = unexplained < progress["least"] - (_LAST_GAIN if self.settings.tol is None else self.settings.tol)
        progress["idle"] = 0 if gains or not is_whole else progress["idle"] + 1
        progress["regularization" if is_whole else "length"] *= _EASING if is_whole else _GROWTH
        if unexplained < progress["least"]:
            progress |= {"least": unexplained, "best": weights}
        converged = progress["idle"] >= _PATIENCE or (is_whole and progress["least"] < _LAST_GAIN)
        self._state |= {
            "shooting": progress | {"latest": weights},
            "rounds": self._state["rounds"] + 1,
            "converged": converged,
        }
        change = float((weights - before).norm() / weights.norm().clamp(min=1e-12))
        return {
            "solver/change": change,
            "train_residual_before_step": unexplained,
            "solver/reproduced": 1 - unexplained,
        }

    def finish(self) -> None:
        super().finish()
        self._shooting, progress = None, dict[str, Any](self._state.get("shooting", {}))
        if "best" in progress:
            self._state["shooting"] = progress | {"latest": progress["best"]}
            exchange.assign(
                self.model, exchange.expand(self.model, progress["best"].to(self.model.recurrent_weight))
            )
