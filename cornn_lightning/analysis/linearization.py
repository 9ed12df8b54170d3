"""The dynamics to first order around a state."""

from typing import Any

import torch
from torch import Tensor

from cornn_lightning.analysis.evidence import warn_if_unsupported
from cornn_lightning.analysis.states import constant_inputs, frozen_network
from cornn_lightning.memory import explaining_memory
from cornn_lightning.model import DynamicalModel
from cornn_lightning.model.dynamics import Transition
from cornn_lightning.model.low_rank import LowRankNetwork
from cornn_lightning.model.measurement import Measurement
from cornn_lightning.optim.precision import own_precision


class Flow:
    """The velocity ``v = tau ds/dt`` of the leaking variable ``s`` at a batch of states, and its derivative.

    ``dv/ds = diag(outer) W diag(inner) - I``, with the slopes of the dynamics' ``f`` and ``g``.
    """

    def __init__(self, network: Transition, state: Tensor, inputs: Tensor | None) -> None:
        rates = network.to_rates(state)
        self.network, self.alpha = network, network.alpha
        self.next_state = network.advance(state, network.currents(rates, inputs))
        self.velocity = (self.next_state - state) / self.alpha
        self.outer = network.kind.activation_slope(state + self.velocity)
        self.inner = network.kind.rate_slope(state)

    def push(self, change: Tensor) -> Tensor:
        """``dv/ds`` times a vector, for each state."""
        return self.outer * self.network.spread(self.inner * change) - change

    def pull(self, change: Tensor) -> Tensor:
        """The transpose of :meth:`push`."""
        return self.inner * self.network.gather(self.outer * change) - change

    def step_jacobian(self) -> Tensor:
        """``ds'/ds = I + alpha dv/ds``, as ``(..., neurons, neurons)``."""
        coupling = (
            (self.alpha * self.outer).unsqueeze(-1) * self.network.recurrent_weight * self.inner.unsqueeze(-2)
        )
        return coupling + torch.diag(1 - self.alpha)

    def eigenvalues(self, neurons: Tensor) -> Tensor:
        """Of :meth:`step_jacobian` at one state, among the neurons of this mask."""
        network, count = self.network, int(neurons.sum())
        if not isinstance(network, LowRankNetwork) or count <= network.rank:
            return torch.linalg.eigvals(self.step_jacobian()[neurons][:, neurons])
        # M N^T D has the eigenvalues of N^T D M, and zeros: the modes that only leak.
        coupling = torch.linalg.eigvals(network.readout.T * (self.inner * neurons) @ network.loadings)
        return 1 + self.alpha[0] * (torch.cat([coupling, coupling.new_zeros(count - network.rank)]) - 1)


def activity_jacobian(
    network: Transition, state: Tensor, inputs: Tensor | None, measurement: Measurement
) -> Tensor:
    """The Jacobian of one step at states of the leaking variable, in the user's units."""
    flow, scale = Flow(network, state, inputs), measurement.scale.double()
    before, after = (scale * network.kind.rate_slope(end) for end in (state, flow.next_state))
    return after.unsqueeze(-1) * flow.step_jacobian() / before.unsqueeze(-2) * measurement.active


@explaining_memory()
@own_precision()
def jacobian(model: DynamicalModel, state: Any, inputs: Any = None) -> Tensor:
    """Entry ``[i, j]`` is the derivative of neuron ``i``'s next activity by neuron ``j``'s present one.

    Args:
        state: ``(..., neurons)``, in the user's units, as is the result, ``(..., neurons, neurons)``.
        inputs: One value for each input; zero if absent.
    """
    warn_if_unsupported(model, "Jacobian")
    network = frozen_network(model, drive := constant_inputs(model, inputs))
    leaking = model.measurement.encode_leaking(model.checked_state(state, "state").double(), network.kind)
    return activity_jacobian(network, leaking, drive, model.measurement).to(model.alpha)
