"""The estimator for noisy, drifting recordings: a causal filter, and training pairs a stride apart."""

import dataclasses
from typing import Any, NamedTuple

import torch
from torch import Tensor

from cornn_lightning.data.chunk import shift
from cornn_lightning.data.folds import steady_slope
from cornn_lightning.data.trials import Trials
from cornn_lightning.model import DynamicalModel
from cornn_lightning.model.causal_filter import CausalFilter
from cornn_lightning.regression import coupling
from cornn_lightning.regression.own_history import (
    LARGEST_PERSISTENCE,
    SMALLEST_PERSISTENCE,
    fit_own_history,
    own_forecast_weights,
)
from cornn_lightning.solvers.base import Settings
from cornn_lightning.solvers.hape import HapeSolver
from cornn_lightning.solvers.time_constants import slowest_alpha

_TOLERANCE = 3e-3  # far below the uncertainty of weights from noisy data
_FEWEST_TO_INHERIT, _INHERITED_TOLERANCE = 500, 0.1  # neurons; the next step would be a tenth of the last
_SAMPLED_VALUES = 2**19


class _Calibration(NamedTuple):
    """What a run on part of the frames has set, other than the weights."""

    causal_filter: dict[str, Tensor]
    alpha: Tensor
    active: Tensor
    unset_time_constants: list[int]
    summed_l2: float


class FilteredSolver(HapeSolver):
    """Sets the stride, the filter, alpha and l2 by cross-validation, and then runs HAPE with the L2 loss."""

    normalization = "standard"

    def __init__(self, model: DynamicalModel, settings: Settings) -> None:
        self._learns_alpha, self._has_tol = settings.learn_alpha, settings.tol is not None
        loss = "l2" if settings.loss == "auto" else settings.loss
        tol = _TOLERANCE if settings.tol is None else settings.tol
        super().__init__(model, dataclasses.replace(settings, learn_alpha=False, loss=loss, tol=tol))
        model.state_estimate = CausalFilter(model.n_neurons, model.stride)
        self._inherited: _Calibration | None = None
        self._n_pairs = 0

    @property
    def _filter(self) -> CausalFilter:
        assert isinstance(self.model.state_estimate, CausalFilter)
        return self.model.state_estimate

    def warm_start(self, other: DynamicalModel) -> None:
        solver = (solver := getattr(other, "solver", None)) and solver.unwrapped()
        is_large = other.n_neurons >= _FEWEST_TO_INHERIT
        if isinstance(solver, FilteredSolver) and is_large and other.stride == self.model.stride:
            self.shortcuts = ("The filter, alpha and l2 were set before the held-out frames were added.",)
            if not self._has_tol:
                self.settings.tol = _INHERITED_TOLERANCE
                self.shortcuts += (f"The final fit stopped at tol={_INHERITED_TOLERANCE}, not {_TOLERANCE}.",)
            parts = solver._filter.state_dict(), other.network.alpha, other.measurement.active
            summed_l2 = solver.optimizer.l2 * solver._n_pairs
            self._inherited = _Calibration(*parts, other.unset_time_constants, summed_l2)

    def _inherit(self, earlier: _Calibration) -> None:
        """Neurons that were silent in the earlier frames get the others' mean."""
        model, settings, known = self.model, self.settings, earlier.active
        new = (model.measurement.active.cpu() & ~known.cpu()).nonzero().flatten()
        for name, values in earlier.causal_filter.items():
            values = values.to(self._filter.blend, copy=True)
            if name != "blend":
                by_neuron = values.transpose(0, 1) if name == "own_weights" else values
                by_neuron[new] = by_neuron[known].mean(0)
            setattr(self._filter, name, values)
        alpha = earlier.alpha
        self._set_alpha(alpha.index_fill(0, new, alpha[known].median()) if self._learns_alpha else alpha)
        model.unset_time_constants = sorted(earlier.unset_time_constants + new.tolist() * self._learns_alpha)
        if isinstance(settings.l2, str):
            settings.l2 = earlier.summed_l2 / self._n_pairs
        self.optimizer.fix_l2(settings.l2)

    def calibrate(self, trials: Trials) -> None:
        model, settings, causal_filter = self.model, self.settings, self._filter
        self._n_pairs = trials.n_pairs()
        if self._inherited is not None:
            return self._inherit(self._inherited)
        if settings.learn_stride:
            model.stride = coupling.choose_stride(trials, model.measurement)
        stride, alpha = model.stride, None if self._learns_alpha else model.network.alpha
        history = fit_own_history(trials, model.measurement, stride)
        given_l2 = None if isinstance(settings.l2, str) else settings.l2
        settings.l2, feedback, _ = coupling.choose(trials, model.measurement, stride, alpha, given_l2)
        self.optimizer.fix_l2(settings.l2)

        # Without self-connections, a neuron's effect on itself belongs to its leak.
        feedback = torch.zeros_like(feedback) if settings.self_connections else feedback
        if alpha is None:
            kept = (history.kept + feedback).clamp(SMALLEST_PERSISTENCE, LARGEST_PERSISTENCE)
            alpha, slowest = 1 - kept ** (1 / stride), slowest_alpha(trials)
            # Such a neuron's weights would be huge and arbitrary. Its own forecast still keeps its slow part.
            too_slow = alpha < slowest
            others = alpha[model.measurement.active.cpu() & ~too_slow]
            alpha[too_slow] = others.median() if len(others) else slowest
            model.unset_time_constants = model.neurons_where(too_slow | (kept >= LARGEST_PERSISTENCE))
        self._set_alpha(alpha)
        kept = 1 - model.network.leak_over(stride).cpu()
        causal_filter.own_decay.copy_((kept - feedback).clamp(0, 1) ** (1 / stride))
        causal_filter.state_weights.copy_(history.state_weights)
        own_weights = own_forecast_weights(trials, model.measurement, settings.horizon, stride)
        causal_filter.own_weights = own_weights.to(causal_filter.own_weights)
        causal_filter.blend = causal_filter.blend.new_ones(len(own_weights))

    @torch.no_grad()
    def complete(self) -> None:
        super().complete()
        model, trials = self.model, self.training_trials()
        horizons = list(range(model.stride + 1, len(self._filter.blend) + 1))
        if horizons and self._inherited is None:
            self._weigh_network(trials, horizons)
        self._inherited = None

    def _weigh_network(self, trials: Trials, horizons: list[int]) -> None:
        """Beyond its stride the network was not trained, so how much it adds there is a regression.

        That is on training frames, so it is capped by what coupling can add that far ahead on unseen ones.
        """
        shares = coupling.shares_by_stride(trials, self.model.measurement)
        farthest, cap = max(shares), (max(shares[max(shares)], 0) / max(*shares.values(), 1e-9)) ** 0.5
        model, causal_filter = self.model, self._filter
        chunk = trials.sample(_SAMPLED_VALUES // model.n_neurons + 300, model.lookback, horizons[-1])
        chunk = chunk.to(model.alpha.device)
        recorded, rows = model.measurement.encode(chunk.activity), chunk.origins(horizons[-1])
        estimate = causal_filter(model, recorded, chunk, rows)
        causal_filter.blend.fill_(1)
        for horizon, forecast in zip(horizons, model.run_ahead(estimate, chunk, rows, horizons), strict=True):
            own = causal_filter.own_forecast(estimate, horizon)
            left, added = (recorded[shift(rows, horizon)] - own).nan_to_num_(), forecast - own
            limit = cap ** min(horizon / farthest, 1)
            causal_filter.blend[horizon - 1] = steady_slope(added, left).clamp(max=limit)

    def state_dict(self) -> dict[str, Any]:
        return super().state_dict() | {"l2": self.settings.l2}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        super().load_state_dict(state)
        self.settings.l2 = state.get("l2", self.settings.l2)
