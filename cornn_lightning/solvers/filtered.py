"""The estimator for noisy, drifting recordings: a causal filter, and training pairs a stride apart."""

import dataclasses
from typing import Any

import torch

from cornn_lightning.data.trials import Trials
from cornn_lightning.model import DynamicalModel
from cornn_lightning.model.causal_filter import CausalFilter
from cornn_lightning.solvers import coupling
from cornn_lightning.solvers.base import Settings
from cornn_lightning.solvers.hape import HapeSolver
from cornn_lightning.solvers.own_history import LARGEST_PERSISTENCE, SMALLEST_PERSISTENCE, fit_own_history

_TOLERANCE = 3e-3  # far below the uncertainty of weights from noisy data


class FilteredSolver(HapeSolver):
    """Sets the filter, alpha and l2 by cross-validation, and then runs HAPE with the L2 loss."""

    normalization = "standard"

    def __init__(self, model: DynamicalModel, settings: Settings) -> None:
        self._learns_alpha = settings.learn_alpha
        loss, tol = settings.loss, settings.tol
        fixed = {"loss": "l2" if loss == "auto" else loss, "tol": _TOLERANCE if tol is None else tol}
        super().__init__(model, dataclasses.replace(settings, learn_alpha=False, **fixed))  # type: ignore[arg-type]
        model.state_estimate = self._filter = CausalFilter(
            model.n_neurons, model.stride, model.dynamics == "current"
        )

    def calibrate(self, trials: Trials) -> None:
        model, settings, stride = self.model, self.settings, self.model.stride
        history = fit_own_history(trials, model.measurement, stride)
        self._filter.state_weights.copy_(history.state_weights)
        self._filter.own_weights.copy_(history.forecast_weights)
        kept = history.kept.to(model.alpha.device)
        if self._learns_alpha:
            model.network.alpha.copy_(1 - kept ** (1 / stride))
        given_l2 = None if isinstance(settings.l2, str) else settings.l2
        key = ("coupling", model.measurement.units, stride, given_l2, *model.alpha.tolist())
        l2, feedback = trials.remember(key, lambda: coupling.choose(model, self._filter, trials, given_l2))

        # Without self-connections, a neuron's effect on itself belongs to its leak.
        feedback = torch.zeros_like(feedback) if settings.self_connections else feedback
        if self._learns_alpha:
            kept = (kept + feedback).clamp(SMALLEST_PERSISTENCE, LARGEST_PERSISTENCE)
            self._set_alpha(1 - kept ** (1 / stride))
        else:
            kept = 1 - model.network.leak_over(stride)
        self._filter.own_decay.copy_((kept - feedback).clamp(0, 1) ** (1 / stride))
        settings.l2 = l2
        self.optimizer.fix_l2(l2)

    def state_dict(self) -> dict[str, Any]:
        return super().state_dict() | {"l2": self.settings.l2}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        super().load_state_dict(state)
        self.settings.l2 = state.get("l2", self.settings.l2)
