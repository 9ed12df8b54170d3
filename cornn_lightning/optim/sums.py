"""A parameter's gradient, summed over a pass, with the frames that it covers."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor
from torch.utils.hooks import RemovableHandle


@dataclass(frozen=True)
class Tally:
    """What adds up over chunks beside the gradient."""

    frames: int = 0
    squared_residual: Tensor | float = 0.0
    census_counts: Tensor | float = 0.0

    def __add__(self, other: "Tally") -> "Tally":
        return Tally(
            *(mine + theirs for mine, theirs in zip(vars(self).values(), vars(other).values(), strict=True))
        )


class GradientSum:
    """Kept apart from ``.grad``, so that nothing done to that can reach it."""

    def __init__(self, parameter: Tensor) -> None:
        self.parameter = parameter
        self.clear()

    def clear(self) -> None:
        self.total: Tensor | None = None
        self.tally = Tally()
        self.is_spoiled = self.is_clipped = False

    def reconcile(self) -> None:
        """Take account of what has been done to ``.grad`` since the last addition."""

    def open(self) -> Tensor:
        """The sum, for an addition in place, which :meth:`close` ends."""
        self.reconcile()
        if self.total is None:
            self.total = torch.zeros_like(self.parameter)
        return self.total

    def close(self, tally: Tally) -> None:
        self.tally += tally


class _Part(NamedTuple):
    """What one loss sends to a parameter, and the factor on that loss."""

    gradient: Tensor
    factor: float
    tally: Tally


class MirroredSum(GradientSum):
    """Stands behind ``.grad``, and holds what that would be if nothing had been scaled or clipped.

    It is empty whenever ``.grad`` is, and a loss counts only when its gradient arrives there. Any other gradient
    that arrives, such as a penalty's, is taken to be scaled as the nearest loss was.
    """

    def __init__(self, parameter: Tensor) -> None:
        super().__init__(parameter)
        self._last_grad: Tensor | None = None
        self._parts: list[_Part] = []
        self._arriving: tuple[Tensor, list[_Part]] | None = None
        self._hooks: list[RemovableHandle] = []

    def clear(self) -> None:
        super().clear()
        self._factor, self._equals_grad = 1.0, True

    def reconcile(self) -> None:
        grad, last = self.parameter.grad, self._last_grad
        if grad is not None and last is not None and torch.equal(grad, last):
            return
        if grad is None or not grad.any():
            self.clear()
            self._last_grad = None
            return
        self._last_grad = grad.detach().clone()
        if self.total is not None and last is not None and _is_scaled_or_clipped(grad, last):
            self._equals_grad = False
            # A gradient scaler divides by a power of two, which leaves the mantissas as they were.
            self.is_clipped |= not torch.equal(grad.frexp().mantissa, last.frexp().mantissa)
        else:  # an edit by hand holds, but only on a known scale
            self.total, self.is_spoiled = self._last_grad, not self._equals_grad

    def close(self, tally: Tally) -> None:
        super().close(tally)
        assert self.total is not None
        if self.parameter.grad is None:
            self.parameter.grad = self.total.clone()
        else:
            self.parameter.grad.copy_(self.total)
        self._last_grad, self._factor, self._equals_grad = self.total, 1.0, True
        self.watch()

    def tracked(self, factor: Callable[[], float], tally: Callable[[], Tally]) -> Tensor:
        """The parameter, for use in one loss, whose factor and tally are asked for during ``backward()``."""
        view = self.parameter.view_as(self.parameter)
        if view.requires_grad:
            view.register_hook(lambda gradient: self._parts.append(_Part(gradient, factor(), tally())))
            self.watch()
        return view

    def watch(self) -> None:
        """Follow each ``backward()`` from now on."""
        if self.parameter.requires_grad and not self._hooks:
            # torch.autograd.grad runs the first hook alone, and so counts for nothing.
            self._hooks += [
                self.parameter.register_hook(self._before_accumulation),
                self.parameter.register_post_accumulate_grad_hook(self._after_accumulation),
            ]

    def stop_watching(self) -> None:
        """Take the hooks off the parameter."""
        while self._hooks:
            self._hooks.pop().remove()

    @torch.utils.hooks.unserializable_hook
    @torch.no_grad()
    def _before_accumulation(self, gradient: Tensor) -> None:
        self.reconcile()
        self._arriving, self._parts = (gradient, self._parts), []

    @torch.no_grad()
    def _after_accumulation(self, parameter: Tensor) -> None:
        assert self._arriving is not None and parameter.grad is not None
        (other, parts), self._arriving = self._arriving, None
        total = torch.zeros_like(parameter) if self.total is None else self.total
        if parts := [part for part in parts if part.factor]:
            sent = sum((part.gradient for part in parts[1:]), start=parts[0].gradient)
            # A hook of the user's may have clipped it on the way. In one number, any change would look like that.
            is_all = torch.equal(other, sent) or (other.numel() > 1 and _is_scaled_or_clipped(other, sent))
            other, self._factor = torch.zeros_like(sent) if is_all else other - sent, parts[0].factor
            if not self.tally.frames:
                total = total / self._factor
        for part in parts:
            total = total + part.gradient / part.factor
            self.tally += part.tally
            self._equals_grad &= part.factor == 1
        self.total, self._last_grad = total + other / self._factor, parameter.grad.detach().clone()


def _is_scaled_or_clipped(new: Tensor, old: Tensor) -> bool:
    """Whether ``new = clamp(c * old, -limit, limit)`` to rounding, for some ``c > 0`` and some limit."""
    if not old.sum().isfinite():  # a gradient scaler's overflow, which no edit can mend
        return True
    limit, precision = new.abs().max(), torch.finfo(new.dtype)
    factor = (new / old).where(new.abs() > precision.tiny, 0).max()
    expected = (factor * old).clamp_(-limit, limit)
    return bool(factor > 0) and torch.allclose(new, expected, 8 * precision.eps, precision.tiny)
