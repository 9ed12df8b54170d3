"""The linear system of a model's rank: the same measurement, with steps that are linear in the state.

At low rank it is the regression of each inferred state of the training frames on the one before. At full rank
it is fitted to the network's own steps from those states, and what it cannot follow adds to the noise.
"""

import copy

import torch
from torch import Tensor
from torch.nn import Parameter
from torch.nn.functional import pad

from cornn_lightning.data.chunk import Chunk
from cornn_lightning.data.trials import Trials
from cornn_lightning.model import DynamicalModel, Network
from cornn_lightning.model.inference import beliefs
from cornn_lightning.model.inference.latent_filter import frames_of, parts_of
from cornn_lightning.model.leak import LeakyRates
from cornn_lightning.model.low_rank import LowRankNetwork
from cornn_lightning.model.noise import DrivingNoise, leading_directions
from cornn_lightning.model.observer import Observer

_VALUES, _FRAMES = 2**20, (500, 8000)
_COMPONENTS, _LEAST_SLOPE = 64, 0.02


class _StraightRates(LeakyRates):
    """A line for each neuron in place of tanh."""

    def __init__(self, slope: Tensor, offset: Tensor) -> None:
        self.slope, self.offset = slope, offset

    def activation(self, currents: Tensor) -> Tensor:  # type: ignore[override]
        return torch.addcmul(self.offset, self.slope, currents)

    def quick_activation(self, currents: Tensor) -> Tensor:
        return self.activation(currents)

    def activation_slope(self, activation: Tensor) -> Tensor:
        return self.slope.expand_as(activation)


class _LinearNetwork(Network):
    def currents(self, rates: Tensor, inputs: Tensor | None = None) -> Tensor:
        return self.currents_at(self.to_state(rates), inputs)

    def currents_at(self, state: Tensor, inputs: Tensor | None = None) -> Tensor:
        return super().currents(state, inputs)


class _LinearLatents(LowRankNetwork):
    decoder: Tensor

    def currents_at(self, state: Tensor, inputs: Tensor | None = None) -> Tensor:
        assert self.feedback is not None
        fed_back = (state - self.baseline) @ self.decoder.T @ self.feedback.T.to(state)
        return super().currents_at(state, inputs) + fed_back @ self.loadings.T


@torch.no_grad()
def linear_control(model: DynamicalModel, training: Trials) -> DynamicalModel:
    """A view of the model, for forecasts and for runs."""
    least = _FRAMES[0] * max((model.rank or 0) // 2, 1)  # each latent adds to what is fitted
    some = training.thinned(min(max(_VALUES // model.n_neurons, least), _FRAMES[1]))
    chunk = model.checked_chunk(some.sample(some.n_frames, lookahead=0))
    if isinstance(model.network, LowRankNetwork):
        return _of_low_rank(model, model.network, chunk)
    estimate = model.state_estimate(model, model.measurement.encode(chunk.activity), chunk, chunk.origins(0))
    rates, inputs = estimate.rates.to(model.network.dtype), model.drive(chunk.inputs)
    return _of_full_rank(model, rates, rates[:, :0] if inputs is None else inputs)


def _regression(states: Tensor, inputs: Tensor, targets: Tensor) -> tuple[list[Tensor], Tensor]:
    """The weights of the states, of the inputs and of a constant; and the errors."""
    x = torch.cat([states, inputs, torch.ones_like(states[:, :1])], 1).double()
    weights = (torch.linalg.pinv(x.T @ x, rtol=1e-9, hermitian=True) @ (x.T @ targets.double())).to(targets)
    return list(weights.T.split([states.shape[1], inputs.shape[1], 1], 1)), targets - x.to(targets) @ weights


def _line(x: Tensor, y: Tensor) -> tuple[Tensor, Tensor]:
    """Each column's slope and offset."""
    slope = (((x - x.mean(0)) * y).mean(0) / x.var(0, correction=0)).nan_to_num(1, 1, 1).clamp(_LEAST_SLOPE, 1)
    return slope, y.mean(0) - slope * x.mean(0)


def _of_low_rank(model: DynamicalModel, network: LowRankNetwork, chunk: Chunk) -> DynamicalModel:
    parts, frames, rank = parts_of(model), frames_of(model, chunk), network.rank
    (mean, covariance, lagged, _), alpha = beliefs.smoothed(parts, frames, most_steps=4)[0], parts.alpha
    assert lagged is not None
    now = (chunk.after > 0).nonzero()[:, 0]
    # The expected products of [z', z, inputs, 1].
    table = pad(torch.cat([mean[now + 1, :rank], mean[now, :rank], frames.inputs[now]], 1), (0, 1), value=1)
    (later, earlier), across = (
        (covariance[rows, :rank, :rank].sum(0) for rows in (now + 1, now)),
        lagged[now + 1].sum(0)[:rank, :rank],
    )
    products = table.T @ table
    products[: 2 * rank, : 2 * rank] += torch.cat(
        [torch.cat([later, across], 1), torch.cat([across.T, earlier], 1)]
    )
    weights = products[:rank, rank:] @ torch.linalg.pinv(products[rank:, rank:], rtol=1e-9, hermitian=True)
    noise = (products[:rank, :rank] - weights @ products[rank:, :rank]) / len(now)
    linear = _LinearLatents(network.n_neurons, network.n_inputs, rank=rank).to(network.device, network.dtype)
    linear.load_state_dict(network.state_dict(), strict=False)
    linear.readout.zero_()
    linear.input_factor.copy_(weights[:, rank:-1] / alpha)
    linear.latent_bias.copy_(weights[:, -1] / alpha)
    linear.process_noise.copy_((noise + noise.T) / 2)
    linear.feedback = (weights[:, :rank] - (1 - alpha) * torch.eye(rank).to(weights)) / alpha
    linear.decoder = torch.linalg.pinv(network.loadings)
    control = model.with_parts(network=linear, noise=DrivingNoise())
    control.take_latent_noise()
    return control


def _of_full_rank(model: DynamicalModel, rates: Tensor, inputs: Tensor) -> DynamicalModel:
    """Each tanh becomes its best line, and the state's leading components take up what they can of the rest."""
    network, n, kind = model.network, model.n_neurons, model.network.kind
    states, currents = network.to_state(rates), network.currents(rates, inputs)
    goals = kind.activation(currents)
    slope, offset = _line(currents, goals)
    linear = _LinearNetwork(n, model.n_inputs, alpha=network.alpha, dynamics=model.dynamics, bias=True).to(rates)
    linear.kind = kind if kind.is_linear_in_weights else _StraightRates(slope, offset)
    recurrent = network.recurrent_weight * _line(states, rates)[0]
    axes = leading_directions(states - states.mean(0), min(_COMPONENTS, len(states) // 8 + 1))
    left = (goals - offset) / slope - states @ recurrent.T
    (of_axes, of_inputs, constant), errors = _regression(states @ axes, inputs, left)
    linear.linear.weight = Parameter(torch.cat([recurrent.addmm_(of_axes, axes.T), of_inputs], 1))
    linear.linear.bias = Parameter(constant[:, 0])
    left, noise = (errors * slope * model.alpha).std(0), copy.deepcopy(model.noise)
    noise.private = noise.private.hypot(left)
    if isinstance(estimate := copy.deepcopy(model.state_estimate), Observer):
        estimate.process_noise = estimate.process_noise.hypot(left)
    return model.with_parts(network=linear, noise=noise, state_estimate=estimate)
