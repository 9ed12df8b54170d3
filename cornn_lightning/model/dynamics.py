"""The transition: how a network of leaky tanh units moves in a frame. Here also that of full rank."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from typing import Any

import torch
from torch import Tensor, nn

from cornn_lightning.errors import InputError
from cornn_lightning.model.leak import DYNAMICS, leak
from cornn_lightning.optim.products import linear
from cornn_lightning.optim.settings import check_choice

Neurons = slice | list[int] | Tensor
ALL = slice(None)


def as_alpha(alpha: Any, n_neurons: int) -> Tensor:
    """Check ``alpha = dt / tau``, and give one float64 value for each neuron."""
    try:
        values = torch.as_tensor(alpha, dtype=torch.float64, device="cpu").detach()
    except (TypeError, ValueError, RuntimeError):
        raise InputError(
            f"alpha must be a number, one number for each neuron, or 'auto'; got {alpha!r}."
        ) from None
    if values.shape not in ((), (1,), (n_neurons,)):
        raise InputError(
            f"alpha must be one number, or one for each of {n_neurons} neurons; got {tuple(values.shape)}."
        )
    if len(bad := (~((values > 0) & (values <= 1))).flatten().nonzero()):
        index = int(bad[0])
        place = f" for neuron {index}" if values.numel() > 1 else ""
        raise InputError(
            f"alpha must be in (0, 1]; got {values.flatten()[index].item()}{place}. It is the frame interval "
            "divided by the time constant; pass alpha='auto' to estimate it."
        )
    return values.expand(n_neurons).clone()


def fading(alpha: Tensor, stride: int) -> Tensor:
    """The share of its starting state that each neuron shows to the others, on average over a stride."""
    # Coupling sustains a source, so it fades more slowly than its leak alone would say. Half that rate
    # forecasts best.
    steps = torch.arange(stride, device=alpha.device).unsqueeze(1)
    return ((1 - alpha) ** (steps / 2)).mean(0)


class Transition(nn.Module, ABC):
    """A leaky network of tanh units with the currents ``z = W r + W_in u + b``. Its ``kind`` gives the step.

    A subclass says how the weights are held. States are always given and returned as rates.

    Attributes:
        rank: Of ``W``, if it is held in factors; else ``None``.
    """

    alpha: Tensor
    rank: int | None = None

    def __init__(self, n_neurons: int, n_inputs: int, alpha: Any, dynamics: str) -> None:
        super().__init__()
        check_choice("dynamics", dynamics, tuple(DYNAMICS))
        if n_neurons < 1 or n_inputs < 0:
            raise InputError(
                f"n_neurons must be 1 or more and n_inputs 0 or more; got {n_neurons} and {n_inputs}."
            )
        self.n_neurons, self.n_inputs, self.dynamics = n_neurons, n_inputs, dynamics
        self.kind = DYNAMICS[dynamics]
        # In float64, because targets divide by alpha and are then compared with 1 - 1e-6.
        self.register_buffer("alpha", as_alpha(alpha, n_neurons))

    @property
    def dtype(self) -> torch.dtype:
        """Of the weights."""
        return next(self.parameters()).dtype

    @property
    def device(self) -> torch.device:
        return next(self.parameters()).device

    @abstractmethod
    def weights_between(self, targets: Neurons, sources: Neurons) -> Tensor:
        """``W[targets, sources]``."""

    @property
    def recurrent_weight(self) -> Tensor:
        """Entry ``[i, j]`` is from neuron ``j`` onto neuron ``i``."""
        return self.weights_between(ALL, ALL)

    @property
    @abstractmethod
    def input_weight(self) -> Tensor:
        """``W_in``."""

    @property
    @abstractmethod
    def bias(self) -> Tensor | None:
        """``b``."""

    @abstractmethod
    def spread(self, rates: Tensor, targets: Neurons = ALL, sources: Neurons = ALL) -> Tensor:
        """``W[targets, sources] r``, for rates ``(..., sources)``."""

    @abstractmethod
    def gather(self, currents: Tensor) -> Tensor:
        """``W^T z``, for ``(..., neurons)``."""

    @abstractmethod
    def currents(self, rates: Tensor, inputs: Tensor | None = None) -> Tensor:
        """``z``. Absent inputs are zero."""

    def currents_at(self, state: Tensor, inputs: Tensor | None = None) -> Tensor:
        """The same from the leaking variable."""
        return self.currents(self.to_rates(state), inputs)

    def under(self, inputs: Tensor | None) -> "Transition":
        """The network whose weights are those that these constant inputs gate."""
        return self

    def to_state(self, rates: Tensor) -> Tensor:
        """The variable that leaks: the rates themselves, or their currents."""
        return self.kind.to_state(rates)

    def to_rates(self, state: Tensor) -> Tensor:
        return self.kind.to_rates(state)

    def advance(self, state: Tensor, currents: Tensor, conversion_noise: Tensor | None = None) -> Tensor:
        """The leaking variable one frame later."""
        goal = self.kind.activation(currents)
        return leak(state, goal if conversion_noise is None else goal + conversion_noise, self.alpha)

    def forward(self, rates: Tensor, inputs: Tensor | None = None) -> Tensor:
        """The rates one frame later."""
        return self.to_rates(self.advance(self.to_state(rates), self.currents(rates, inputs)))

    def simulate(
        self,
        initial_rates: Tensor,
        n_steps: int,
        inputs: Tensor | None = None,
        *,
        extra_currents: Tensor | None = None,
        conversion_noise: Tensor | None = None,
        clamp: tuple[Tensor, Tensor] | None = None,
    ) -> Tensor:
        """Run free. Gradients flow.

        Args:
            initial_rates: ``(..., neurons)``.
            n_steps: The result is ``(..., n_steps + 1, neurons)``, and frame 0 is ``initial_rates``.
            inputs: ``(..., steps, inputs)``.
            extra_currents: ``(..., steps, neurons)``, added to ``z``: input noise, or a stimulus.
            conversion_noise: ``(..., steps, neurons)``, added to what the leak moves toward.
            clamp: Which neurons are held after each step, and at what rates; both ``(..., steps, neurons)``.
        """
        start = initial_rates, self.to_state(initial_rates)
        frames = self.frames(*start, n_steps, inputs, extra_currents, conversion_noise, clamp)
        return torch.stack([rates for rates, _ in frames], dim=-2)

    def frames(
        self,
        rates: Tensor,
        state: Tensor,
        n_steps: int,
        inputs: Tensor | None = None,
        extra_currents: Tensor | None = None,
        conversion_noise: Tensor | None = None,
        clamp: tuple[Tensor, Tensor] | None = None,
    ) -> Iterator[tuple[Tensor, Tensor]]:
        """Each frame of :meth:`simulate`, with the leaking variable, of which saturated rates say too little."""
        yield rates, state
        drives, extras, noises = (_rows(series, n_steps) for series in (inputs, extra_currents, conversion_noise))
        for step in range(n_steps):
            currents = self.currents(rates, drives[step])
            if (extra := extras[step]) is not None:
                currents = currents + extra
            state = self.advance(state, currents, noises[step])
            rates = self.to_rates(state)
            if clamp is not None:
                is_held, level = (part[..., step, :] for part in clamp)
                state, rates = self.to_state(level).where(is_held, state), level.where(is_held, rates)
            yield rates, state

    def leak_over(self, frames: int) -> Tensor:
        """The share of its state that a neuron loses in this many frames."""
        return self.alpha if frames == 1 else 1 - (1 - self.alpha) ** frames

    def regression_target(self, now: Tensor, later: Tensor, frames: int = 1) -> tuple[Tensor, Tensor | None]:
        """Teacher forcing: the target, and the offset inside the tanh, that take ``now`` to ``later``.

        Over several frames, ``z`` is taken to be constant.
        """
        return self.kind.regression(now, later, self.leak_over(frames).to(now.dtype))

    def layer_gain(self, frames: int = 1) -> Tensor | None:
        """The factor on ``z`` in that regression, if there is one."""
        return self.kind.layer_gain(self.leak_over(frames))


class Network(Transition):
    """The transition of full rank: one linear layer, whose weights start at zero."""

    def __init__(
        self, n_neurons: int, n_inputs: int = 0, *, alpha: Any = 0.1, dynamics: str = "rate", bias: bool = False
    ) -> None:
        super().__init__(n_neurons, n_inputs, alpha, dynamics)
        self.linear = nn.Linear(n_neurons + n_inputs, n_neurons, bias=bias, device="meta")
        self.linear.to_empty(device=self.alpha.device)
        for parameter in self.linear.parameters():
            nn.init.zeros_(parameter)

    @property
    def recurrent_weight(self) -> Tensor:
        return self.linear.weight[:, : self.n_neurons]

    def weights_between(self, targets: Neurons, sources: Neurons) -> Tensor:
        return self.recurrent_weight[targets][:, sources]

    @property
    def input_weight(self) -> Tensor:
        return self.linear.weight[:, self.n_neurons :]

    @property
    def bias(self) -> Tensor | None:
        return self.linear.bias

    def spread(self, rates: Tensor, targets: Neurons = ALL, sources: Neurons = ALL) -> Tensor:
        return rates @ self.weights_between(targets, sources).T

    def gather(self, currents: Tensor) -> Tensor:
        return currents @ self.recurrent_weight

    def currents(self, rates: Tensor, inputs: Tensor | None = None) -> Tensor:
        if inputs is None or not self.n_inputs:
            return linear(rates, self.recurrent_weight, self.linear.bias)
        return self.linear(torch.cat([rates, inputs.expand(*rates.shape[:-1], -1)], dim=-1))


def _rows(series: Tensor | None, n_steps: int) -> Sequence[Tensor | None]:
    """Split at once, since the gradient of each single row would be a whole series of zeros."""
    return [None] * n_steps if series is None else series[..., :n_steps, :].unbind(-2)
