"""One step of a model as a plain torch module."""

import torch
from torch import Tensor, nn

from cornn_lightning.model.dynamics import Network, Transition
from cornn_lightning.model.leak import leak
from cornn_lightning.model.low_rank import LowRankNetwork
from cornn_lightning.model.measurement import Measurement


class Step(nn.Module):
    """``next_frame = step(activity, inputs)``, in the user's units. It has its own copy of the weights.

    It has no branch on the data and holds no float64 unless the weights are, so ``torch.export``, TorchScript and
    ONNX take it, and it runs on any device.
    """

    alpha: Tensor
    active: Tensor
    center: Tensor
    scale: Tensor
    input_center: Tensor
    input_scale: Tensor

    def __init__(self, network: Transition, measurement: Measurement) -> None:
        super().__init__()
        rest: tuple[Tensor | None, ...]
        if isinstance(network, LowRankNetwork):
            weight = torch.cat([network.readout.T, network.input_factor], dim=1)
            rest = network.latent_bias, network.loadings, network.baseline, network.gates
        else:
            assert isinstance(network, Network)
            weight, rest = network.linear.weight, (network.linear.bias, None, None, None)
        self.weight = nn.Parameter(weight.detach().clone())
        self.bias, self.loadings, self.baseline, self.gates = (
            None if part is None else nn.Parameter(part.detach().clone()) for part in rest
        )
        kind = network.kind
        self.activation, self.from_activity, self.to_activity = (
            kind.activation,
            kind.from_activity,
            kind.to_activity,
        )
        self.register_buffer("alpha", network.alpha.to(weight, copy=True))
        self.register_buffer("active", measurement.active.clone())
        for name in ("center", "scale", "input_center", "input_scale"):
            self.register_buffer(name, getattr(measurement, name).to(weight, copy=True))

    def forward(self, activity: Tensor, inputs: Tensor | None = None) -> Tensor:
        """``(..., neurons)`` and ``(..., inputs)``. Absent inputs have no effect."""
        activity = activity.where(self.active, self.center)
        x = (activity - self.center) / self.scale
        if inputs is not None:
            x = torch.cat([x, (inputs - self.input_center) / self.input_scale], dim=-1)
        currents = nn.functional.linear(x, self.weight[:, : x.shape[-1]], self.bias)
        if self.gates is not None and inputs is not None:
            count = self.gates.shape[0]
            currents = currents + torch.einsum("...n,...i,nir->...r", x[..., :count], x[..., count:], self.gates)
        if self.loadings is not None:
            currents = nn.functional.linear(currents, self.loadings, self.baseline)
        state = leak(self.from_activity(activity, self.center, self.scale), self.activation(currents), self.alpha)
        return self.to_activity(state, self.center, self.scale)
