"""The terms and their slopes at a point, averaged over time."""

import torch
from torch import Tensor

from cornn_lightning.optim.products import linear
from cornn_lightning.solvers.latent.objective import Objective
from cornn_lightning.solvers.latent.terms.misfit import indicator_direction
from cornn_lightning.solvers.latent.unknowns import LIGHT, Unknowns

_SAMPLED_COLUMNS = 1500


class Snapshot:
    """None of it depends on the noise levels, other than through the drift.

    Attributes:
        traces: Those of the misfit.
        steps: Those of the step error.
        reach: For each neuron, the mean square of a step's response to its current.
        visibility: For each neuron, the mean square of the slope from its state to its rate.
        slopes: The factor from each recurrent weight to its typical entry of the Jacobian.
        gram: Of the regressors, per step, with the hidden inputs last if their loadings are fitted.
        step_blocks: For each neuron, the Gram matrix per step of its step's responses to its constants and to the
            scale of its weights.
        rate_blocks: The same for the responses of its rate.
        trace_blocks: The same for those of its trace.
        decay_direction: How the states move with the indicator's constant, if that is fitted.
    """

    def __init__(self, objective: Objective, at: Unknowns) -> None:
        table, form, kind, alpha = objective.table, objective.form, at.kind, at.alpha
        self.at, self.steps, self.traces = at, objective.step_error.steps(at), objective.misfit.traces(at)
        some = table.steps[0].nonzero().flatten()
        some = some[:: max(len(some) // _SAMPLED_COLUMNS, 1)]
        currents, activation, goal, states = (part[:, some] for part in (*self.steps[:3], at.states))
        slope, zeros = kind.activation_slope(activation), torch.zeros_like(states)
        rate_slopes = kind.scaled_rate_slopes(at.rates[:, some], states, at.offset, at.gain)
        by_state, by_gain, by_offset = rate_slopes or (zeros + 1, zeros, zeros)
        self.reach, self.visibility = at.sensitivity.square() * _mean_square(slope), _mean_square(by_state)
        self.slopes = (self.reach * self.visibility.T).sqrt()

        self.decay_direction, moved, by_decay = None, zeros, zeros
        if form.learns_indicator:
            self.decay_direction = indicator_direction(at, table.through_indicator(at.rates, at.kept))
            moved = self.decay_direction[:, some]
            by_decay = (1 - alpha) * moved - self.decay_direction[:, some + 1]
        by_speed, by_goal_gain = at.alpha_slope * (goal - states), kind.gain_power * at.sensitivity * activation
        by_scale, bleaching = at.sensitivity * slope * currents, objective.levels.bleaching
        by_fading = zeros if bleaching is None else self.traces.signal[:, some] * bleaching[:, some]
        self.step_blocks = _grams([by_speed, by_goal_gain, alpha + zeros, by_decay, zeros, by_scale])
        self.rate_blocks = _grams([zeros, by_gain, by_offset, by_state * moved, zeros, zeros])
        self.trace_blocks = _grams([zeros, by_gain, by_offset, (by_state - 1) * moved, by_fading, zeros])
        if table.light is not None:
            blocks = map(_with_light, (self.step_blocks, self.rate_blocks, self.trace_blocks))
            self.step_blocks, self.rate_blocks, self.trace_blocks = blocks
            response = table.light * kind.activation_slope(self.steps.activation).clamp(min=0.1) * at.sensitivity
            self.step_blocks[:, LIGHT, LIGHT] = response.square_().sum(1) / table.n_steps

        hidden = at.hidden[: None if form.learns_loadings else 0]
        regressors = torch.cat([at.rates if form.bias else at.rates - at.offset, table.inputs, hidden])
        regressors.mul_(table.steps)[constant := at.weights.shape[1] - 1] *= form.bias
        self.gram = linear(regressors, regressors).double() / table.n_steps
        self.gram[constant, constant] = 1


def _mean_square(slope: Tensor) -> Tensor:
    """A saturated neuron's curvature is small only until it moves, so there is a floor."""
    found = slope.square().mean(1, keepdim=True)
    return found.clamp_(min=max(float(found.median()) / 3, 1e-3))


def _with_light(blocks: Tensor) -> Tensor:
    """With a row and a column of zeros for the light. It is rarely on, so sampled columns would miss it."""
    order = [*range(LIGHT), LIGHT + 1, LIGHT]
    return torch.nn.functional.pad(blocks, (0, 1, 0, 1))[:, order][:, :, order]


def _grams(features: list[Tensor]) -> Tensor:
    stacked = torch.stack(features, dim=1)
    return stacked @ stacked.mT / stacked.shape[2]
