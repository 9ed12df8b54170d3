"""The terms and their slopes at a point, averaged over time."""

from functools import cached_property

import torch
from torch import Tensor

from cornn_lightning.optim.factorisations import eigh
from cornn_lightning.optim.hessian import rounding_floor
from cornn_lightning.optim.products import add_lower_gram, mirror_lower
from cornn_lightning.solvers.latent.objective import Objective
from cornn_lightning.solvers.latent.spectra import principal_axes
from cornn_lightning.solvers.latent.terms.misfit import indicator_direction
from cornn_lightning.solvers.latent.unknowns import DECAY, FADING, GAIN, LIGHT, OFFSET, SPEED, Unknowns

_SAMPLED_COLUMNS = 500
UNABSORBED = 0.2
"""States that move along leave a trace as it is only to first order. This share of its change is allowed for."""


class Snapshot:
    """None of it depends on the noise levels, other than through the drift.

    Attributes:
        traces: Those of the misfit.
        steps: Those of the step error.
        reach: For each neuron, the mean square of a step's response to its current.
        visibility: For each neuron, the mean square of the slope from its state to its rate.
        linearity: The mean square of the slope of tanh, in the median neuron.
        slopes: The factor from each recurrent weight to its typical entry of the Jacobian.
        step_blocks: For each neuron, the Gram matrix per step of its step's responses to its constants and to the
            scale of its weights.
        rate_blocks: The same for the responses of its rate.
        trace_blocks: The same for those of its trace.
        decay_direction: How the states move with the indicator's constant, if that is fitted.
    """

    def __init__(self, objective: Objective, at: Unknowns) -> None:
        table, form, kind, alpha = objective.table, objective.form, at.kind, at.alpha
        self.at, self.steps, self.traces = at, objective.step_error.steps(at), objective.misfit.traces(at)
        self._objective, some = objective, table.steps[0].nonzero().flatten()
        some = some[:: max(len(some) // _SAMPLED_COLUMNS, 1)]
        currents, activation, goal, states = (part[:, some] for part in (*self.steps[:3], at.states))
        slope, everywhere = kind.activation_slope(activation), kind.activation_slope(self.steps.activation)
        self.reach = at.sensitivity.square() * _floored(
            table.total(everywhere.square().mul_(table.steps)) / table.n_steps
        )
        by_state, by_units = torch.ones_like(states), {}
        if at.rate_slopes:
            by_state, by_units[GAIN], by_units[OFFSET] = (part[:, some] for part in at.rate_slopes)
        self.visibility = _floored(table.ranks.mean(by_state.square().mean(1, keepdim=True)))
        self.linearity = float((self.reach * self.visibility / at.sensitivity.square()).median())
        self.slopes = (self.reach * self.visibility.T).sqrt()

        width = at.constants.shape[1] + 1
        of_step = {
            SPEED: at.alpha_slope * (goal - states),
            GAIN: kind.gain_power * at.sensitivity * activation,
            OFFSET: alpha.expand_as(states),
            width - 1: at.sensitivity * slope * currents,
        }
        of_rate, of_trace, self.decay_direction = dict(by_units), dict(by_units), None
        if form.learns_indicator:
            is_linear = table.measurement.is_linear_gaussian
            trace = self.traces.signal if is_linear else table.through_indicator(at.rates, at.kept)
            self.decay_direction = indicator_direction(at, trace)
            moved = self.decay_direction[:, some]
            of_step[DECAY] = (1 - alpha) * moved - self.decay_direction[:, some + 1]
            shown = table.through_indicator(self.decay_direction, at.kept)[:, some]
            of_rate[DECAY], of_trace[DECAY] = by_state * moved, (by_state - 1) * moved + UNABSORBED * shown
        if (bleaching := objective.levels.bleaching) is not None:
            of_trace[FADING] = self.traces.signal[:, some] * bleaching[:, some]
        blocks = states.new_zeros(3, len(states), width, width)
        for block, responses in zip(blocks, (of_step, of_rate, of_trace), strict=True):
            if responses:
                stacked, index = torch.stack(list(responses.values()), dim=1), some.new_tensor(list(responses))
                block[:, index[:, None], index] = stacked @ stacked.mT / len(some)
        self.step_blocks, self.rate_blocks, self.trace_blocks = table.ranks.mean(blocks)
        if table.light is not None:  # it is rarely on, so sampled columns would miss it
            response = table.light * everywhere.clamp(min=0.1) * at.sensitivity
            self.step_blocks[:, LIGHT, LIGHT] = table.total(response.square_())[:, 0] / table.n_steps

    def regressors(self) -> Tensor:
        """In the columns from which there is a step, with the hidden inputs last if their loadings are fitted."""
        table, form, at = self._objective.table, self._objective.form, self.at
        hidden = at.hidden[: None if form.learns_loadings else 0]
        regressors = torch.cat([at.rates if form.bias else at.rates - at.offset, table.inputs, hidden])
        regressors[at.weights.shape[1] - 1] *= form.bias
        return regressors.mul_(table.steps)

    @cached_property
    def gram(self) -> Tensor:
        """Of the regressors, per step."""
        table, regressors, constant = self._objective.table, self.regressors(), self.at.weights.shape[1] - 1
        add_lower_gram(gram := regressors.new_zeros(len(regressors), len(regressors)), regressors.T)
        gram = table.ranks.total(mirror_lower(gram)) / table.n_steps
        gram[constant, constant] = 1
        return gram

    @property
    def hessian(self) -> Tensor:
        """The one that the neurons share: the Gram matrix of these frames and of any history."""
        table, history = self._objective.table, self._objective.history
        if history is None:
            return self.gram
        earlier = history.curvature_at(self.at).mean()
        own = table.n_steps * (self.reach / self._objective.levels.step_variance).mean()
        return self.gram.lerp(history.gram, earlier / (earlier + own))

    @cached_property
    def axes(self) -> tuple[Tensor, Tensor]:
        """Its eigenvalues and eigenvectors; with few frames, only those within their span."""
        table = self._objective.table
        if table.length < len(self.reach) and not self._objective.history and table.ranks.size == 1:
            return principal_axes(self.regressors() / table.n_steps**0.5)
        values, vectors = eigh(hessian := self.hessian)
        return values.clamp_(min=rounding_floor(hessian, values.dtype)), vectors


def _floored(mean_square_slope: Tensor) -> Tensor:
    """A saturated neuron's curvature is small only until it moves."""
    return mean_square_slope.clamp_(min=max(float(mean_square_slope.median()) / 3, 1e-3))
