"""A linear layer's weight and bias seen as one matrix, and the chunks of data that it is fitted to."""

from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import torch
from torch import Tensor

from cornn_lightning.errors import InputError, SolverError
from cornn_lightning.optim.blocks import block_values
from cornn_lightning.optim.products import linear, rough_linear


def frames_per_chunk(n_neurons: int) -> int:
    """Long enough for products to run at full speed, and short enough for the rest to stay in the cache."""
    return min(max(2**19 // n_neurons, 512), 8192)


class Samples(NamedTuple):
    """A chunk of the regression ``target ~ tanh(offset + gain * layer(x))``, a row for each frame."""

    x: Tensor
    target: Tensor
    offset: Tensor | None = None
    start_target: Tensor | None = None
    """Cleaned targets for the least-squares start, if any."""
    weight: Tensor | None = None
    """How much each sample counts: one column, or one for each neuron."""


class Layer:
    """The parameters of an ``nn.Linear``. The matrix is ``(neurons, regressors)``, with the bias last.

    A frozen bias is no part of the matrix. It is added to the currents as it stands.
    """

    bias: Tensor | None
    fixed_bias: Tensor | None

    def __init__(self, parameters: list[Tensor], gain: Tensor | float | None = None) -> None:
        ordered = sorted(parameters, key=lambda parameter: -parameter.ndim)
        shapes = [tuple(parameter.shape) for parameter in ordered]
        if len(shapes[0]) != 2 or shapes[1:] not in ([], [shapes[0][:1]]):
            raise InputError(
                f"HAPE fits one linear layer: a weight matrix and perhaps its bias. Got parameters of shapes "
                f"{shapes}. Pass layer.parameters() of the nn.Linear alone; docs/pytorch.md shows the way for an "
                "nn.RNNCell."
            )
        self.weight = ordered[0]
        self._own_bias = ordered[1] if len(ordered) == 2 else None
        self.n_out, self.n_in = shapes[0]
        self.notice_freezing()
        self.set_gain(gain)
        if self.weight.dtype not in (torch.float32, torch.float64):
            raise InputError(
                f"HAPE needs float32 or float64 weights; got {self.weight.dtype}. "
                "Call layer.float(), or use a Trainer precision of 32 or 64."
            )

    def _has_frozen_bias(self) -> bool:
        return self._own_bias is not None and self.weight.requires_grad and not self._own_bias.requires_grad

    def notice_freezing(self) -> None:
        """Set which parameters make up the matrix."""
        self.bias, self.fixed_bias = (None, self._own_bias) if self._has_frozen_bias() else (self._own_bias, None)
        self.width = self.n_in + (self.bias is not None)

    def check_trainable(self) -> None:
        """Refuse to move a parameter that is frozen."""
        if not self.weight.requires_grad:
            raise InputError(
                "The layer's weight is frozen, so HAPE has nothing to fit. Call weight.requires_grad_()."
            )
        if self._has_frozen_bias() != (self.fixed_bias is not None):
            raise InputError("The bias was frozen or freed after initialize(). Call initialize() again.")

    def set_gain(self, gain: Tensor | float | None) -> None:
        """Set the factor on the layer's output: one number, or one for each neuron."""
        self._gain = None if gain is None else torch.as_tensor(gain, dtype=torch.float64)

    @property
    def gain(self) -> Tensor | None:
        return None if self._gain is None else self._gain.to(self.weight)

    @property
    def parameters(self) -> list[Tensor]:
        """Those that make up the matrix."""
        return [self.weight] if self.bias is None else [self.weight, self.bias]

    def matrix(self) -> Tensor:
        """A copy of the parameters."""
        return self.join(*(parameter.detach() for parameter in self.parameters))

    def gradient(self) -> Tensor:
        """A copy of ``.grad``."""
        if self.weight.grad is None or (self.bias is not None and self.bias.grad is None):
            raise SolverError("There is no gradient. Call accumulate(x, target) on every chunk before step().")
        return self.join(self.weight.grad, None if self.bias is None else self.bias.grad)

    def join(self, weight: Tensor, bias: Tensor | None = None) -> Tensor:
        """A new matrix of these parts."""
        return weight.clone() if bias is None else torch.cat([weight, bias.unsqueeze(1)], dim=1)

    def split(self, matrix: Tensor) -> tuple[Tensor, Tensor | None]:
        """Views of a matrix's weight and bias."""
        return matrix[:, : self.n_in], None if self.bias is None else matrix[:, -1]

    @torch.no_grad()
    def assign(self, matrix: Tensor) -> None:
        """Write the parameters, unless the new ones are not finite."""
        if not matrix.sum().isfinite():
            raise SolverError(
                "The solver diverged, so the weights were left as they were. Check that x is of order 1, "
                "raise l2, or use the default algorithm, which is safeguarded."
            )
        self.weight.copy_(matrix[:, : self.n_in])
        if self.bias is not None:
            self.bias.copy_(matrix[:, -1])

    def create_grad(self) -> tuple[Tensor, Tensor | None]:
        """``.grad`` of weight and bias, made zero where there was none."""
        for parameter in (self.weight, self.bias):
            if parameter is not None and parameter.grad is None:
                parameter.grad = torch.zeros_like(parameter)
        assert self.weight.grad is not None
        return self.weight.grad, None if self.bias is None else self.bias.grad

    def with_constant(self, x: Tensor) -> Tensor:
        """Regressors with a column of ones for the bias."""
        return x if self.bias is None else torch.cat([x, x.new_ones(len(x), 1)], dim=1)

    def currents(
        self, x: Tensor, offset: Tensor | None, matrix: Tensor | None = None, rough: bool = False
    ) -> Tensor:
        """``offset + gain * layer(x)``, for the parameters or for ``matrix``."""
        weight, bias = (self.weight, self.bias) if matrix is None else self.split(matrix)
        bias = self.fixed_bias if bias is None else bias
        currents = rough_linear(x, weight).add_(0 if bias is None else bias) if rough else linear(x, weight, bias)
        if self.gain is not None:
            currents = currents * self.gain
        return currents if offset is None else currents + offset

    def chunks(self, batch: Any, *, keep_graph: bool = False, short: bool = False) -> Iterator[Samples]:
        """Check a batch, and cut it into chunks on the layer's device. Targets keep their own precision.

        ``short`` ones have the CPU's length on every device.
        """
        parts = [part if part is None or keep_graph else part.detach() for part in self._checked(batch)]
        x, target = parts[:2]
        precise = torch.promote_types(target.dtype, torch.float32)
        dtypes = (self.weight.dtype, precise, self.weight.dtype, precise, self.weight.dtype)
        parts = [None if part is None else part.reshape(-1, part.shape[-1]) for part in parts]
        length = max(2 * frames_per_chunk(self.n_out), 0 if short else block_values(self.weight, 0) // self.n_out)
        for first in range(0, x.numel() // self.n_in, length):
            cut: list[Any] = [
                None if part is None else part[first : first + length].to(self.weight.device, dtype)
                for part, dtype in zip(parts, dtypes, strict=True)
            ]
            yield Samples(*cut)

    def _checked(self, batch: Any) -> list[Any]:
        is_named = isinstance(batch, Mapping) and {"x", "target"} <= set(batch) <= set(Samples._fields)
        if not (is_named or (isinstance(batch, tuple | list) and 2 <= len(batch) <= len(Samples._fields))):
            raise InputError(
                "Each batch must be a pair (x, target), or (x, target, offset), or a dict of x, target and perhaps"
                f" offset and weight; got {list(batch) if isinstance(batch, Mapping) else type(batch).__name__}."
            )
        given = Samples(**batch) if is_named else Samples(*batch)
        tensors = (part if part is None or isinstance(part, Tensor) else torch.as_tensor(part) for part in given)
        x, target, offset, start, weight = tensors
        assert x is not None and target is not None
        expected = (*x.shape[:-1], self.n_out)
        if x.shape[-1:] != (self.n_in,) or target.shape != expected:
            raise InputError(
                f"Expected x of shape (frames, {self.n_in}) and target of shape (frames, {self.n_out}); "
                f"got {tuple(x.shape)} and {tuple(target.shape)}. Frames are rows."
            )
        for place, part in (("third item, the offset,", offset), ("fourth item", start)):
            if part is not None and part.shape != expected:
                raise InputError(
                    f"A batch's {place} must have the target's shape {expected}; got {tuple(part.shape)}. "
                    "For sample weights, give the batch as dict(x=x, target=target, weight=weight)."
                )
        if weight is not None:
            weight = weight.unsqueeze(-1) if weight.shape == expected[:-1] else weight
            if weight.shape not in (expected, (*expected[:-1], 1)):
                shape = tuple(weight.shape)
                raise InputError(f"weight must have shape {expected[:-1]} or {expected}; got {shape}.")
            if not ((weight >= 0) & weight.isfinite()).all():
                raise InputError("weight must be finite and 0 or more. To leave a sample out, give it 0.")
        return [x, target, offset, start, weight]


def check_samples(samples: Samples, first_frame: int) -> None:
    """Refuse values that are not finite, naming their place. A NaN target is a missing sample, and passes."""
    for name, values in (("x", samples.x), ("target", samples.target), ("offset", samples.offset)):
        if values is None or values.sum().isfinite():
            continue
        bad = (values.isinf() if name == "target" else ~values.isfinite()).nonzero()
        if len(bad):
            frame, column = bad[0].tolist()
            raise InputError(
                f"{name} is {values[frame, column].item()} at frame {first_frame + frame}, neuron {column}. "
                "Remove that frame or fill it in. Only a target may be NaN, to mark it as missing."
            )
