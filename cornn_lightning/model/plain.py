"""One step of a model as a plain torch module."""

import torch
from torch import Tensor, nn

from cornn_lightning.model.dynamics import Network
from cornn_lightning.model.measurement import Measurement
from cornn_lightning.optim.losses import WORKING_PRECISION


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

    def __init__(self, network: Network, measurement: Measurement) -> None:
        super().__init__()
        weight, bias = network.linear.weight.detach(), network.linear.bias
        self.weight = nn.Parameter(weight.clone())
        self.bias = None if bias is None else nn.Parameter(bias.detach().clone())
        self.leaks_currents, self.limit = network.dynamics == "current", 1 - WORKING_PRECISION
        self.register_buffer("alpha", network.alpha.to(weight, copy=True))
        self.register_buffer("active", measurement.active.clone())
        for name in ("center", "scale", "input_center", "input_scale"):
            self.register_buffer(name, getattr(measurement, name).to(weight, copy=True))

    def forward(self, activity: Tensor, inputs: Tensor | None = None) -> Tensor:
        """``(..., neurons)`` and ``(..., inputs)``. Absent inputs have no effect."""
        rates = ((activity - self.center) / self.scale).masked_fill(~self.active, 0.0)
        x = (
            rates
            if inputs is None
            else torch.cat([rates, (inputs - self.input_center) / self.input_scale], dim=-1)
        )
        currents = nn.functional.linear(x, self.weight[:, : x.shape[-1]], self.bias)
        if self.leaks_currents:
            inside = rates.clamp(-self.limit, self.limit)
            state = 0.5 * ((1 + inside) / (1 - inside)).log()  # atanh, which not every exporter has
            rates = (state + self.alpha * (currents - state)).tanh()
        else:
            rates = rates + self.alpha * (currents.tanh() - rates)
        return self.center + self.scale * rates
