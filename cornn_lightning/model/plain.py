"""One step of a model as a plain torch module."""

import torch
from torch import Tensor, nn

from cornn_lightning.model.dynamics import Network, Transition
from cornn_lightning.model.leak import leak
from cornn_lightning.model.low_rank import LowRankNetwork
from cornn_lightning.model.measurement import Measurement


class Step(nn.Module):
    """``next_frame = step(activity, inputs, stimulation)``, in the user's units, with its own copy of the weights.

    It has no branch on the data and holds no float64 unless the weights are, so ``torch.export``, TorchScript and
    ONNX take it, and it runs on any device.
    """

    alpha: Tensor
    active: Tensor
    center: Tensor
    scale: Tensor
    input_center: Tensor
    input_scale: Tensor
    stimulation_gain: Tensor

    def __init__(
        self, network: Transition, measurement: Measurement, stimulation_gain: Tensor, is_nonnegative: bool
    ) -> None:
        super().__init__()
        self.is_nonnegative = is_nonnegative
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
        self.activation, self.to_rates = kind.activation, kind.to_rates
        self.from_activity, self.to_activity = kind.from_activity, kind.to_activity
        self.register_buffer("stimulation_gain", stimulation_gain.detach().to(weight, copy=True))
        self.register_buffer("alpha", network.alpha.to(weight, copy=True))
        self.register_buffer("active", measurement.active.clone())
        for name in ("center", "scale", "input_center", "input_scale"):
            self.register_buffer(name, getattr(measurement, name).to(weight, copy=True))

    def forward(self, activity: Tensor, inputs: Tensor | None = None, stimulation: Tensor | None = None) -> Tensor:
        """``(..., neurons)``, ``(..., inputs)`` and ``(..., neurons)``. What is absent is zero."""
        rates, state = self._encode(activity)
        return self.to_activity(self._advance(rates, state, inputs, stimulation), self.center, self.scale)

    @torch.jit.export
    def rollout(
        self,
        initial_state: Tensor,
        n_steps: int | None = None,
        inputs: Tensor | None = None,
        stimulation: Tensor | None = None,
    ) -> Tensor:
        """``(..., n_steps + 1, neurons)``, for series ``(..., steps, width)``, as the model's own ``rollout``.

        Unlike a loop over :meth:`forward`, it keeps a current whose rate has saturated to rounding, and it shows
        no negative value if the recording had none.
        """
        if n_steps is None:
            series = stimulation if inputs is None else inputs
            if series is None:
                raise ValueError("Give n_steps, or inputs or stimulation with a row for each step.")
            n_steps = series.shape[-2]
        rates, state = self._encode(initial_state)
        frames = [initial_state.to(state.dtype).where(self.active, self.center)]
        for step in range(n_steps):
            drive = None if inputs is None else inputs.select(-2, step)
            light = None if stimulation is None else stimulation.select(-2, step)
            state = self._advance(rates, state, drive, light)
            rates = self.to_rates(state)
            frames.append(self.to_activity(state, self.center, self.scale))
        frames[0] = frames[0].expand_as(frames[-1])
        run = torch.stack(frames, dim=-2)
        return run.clamp(min=0) if self.is_nonnegative else run

    def _encode(self, activity: Tensor) -> tuple[Tensor, Tensor]:
        """The rates, and the variable that leaks."""
        activity = activity.to(self.center.dtype).where(self.active, self.center)
        return (activity - self.center) / self.scale, self.from_activity(activity, self.center, self.scale)

    def _advance(self, rates: Tensor, state: Tensor, inputs: Tensor | None, stimulation: Tensor | None) -> Tensor:
        n_neurons = self.center.shape[0]
        currents = nn.functional.linear(rates, self.weight[:, :n_neurons], self.bias)
        if self.input_center.shape[0] > 0:
            given = torch.zeros_like(self.input_center) if inputs is None else inputs.to(rates.dtype)
            drive = (given - self.input_center) / self.input_scale
            currents = currents + nn.functional.linear(drive, self.weight[:, n_neurons:])
            if self.gates is not None:
                currents = currents + torch.einsum("...n,...i,nir->...r", rates, drive, self.gates)
        if self.loadings is not None:
            currents = nn.functional.linear(currents, self.loadings, self.baseline)
        if stimulation is not None:
            currents = currents + self.stimulation_gain * stimulation
        return leak(state, self.activation(currents), self.alpha)
