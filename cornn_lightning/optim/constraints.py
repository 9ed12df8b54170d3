"""Constraints and penalties on the weights, each given by its proximal operator.

Penalties are added to the loss per frame, as ``l2`` is. To add your own, subclass :class:`Constraint`, or
pass a function ``prox(weight, step)``.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import softshrink

from cornn_lightning.errors import InputError


class Constraint(ABC):
    """A set that the weights must lie in, or a penalty ``R`` on them."""

    hard = True
    """Whether this is a set, so that :meth:`prox` is a projection."""
    elementwise = False
    """Whether :meth:`prox` only shrinks or zeroes single weights, so that it composes with its like."""
    convex = True

    @abstractmethod
    def prox(self, weight: Tensor, step: float) -> Tensor:
        """The ``W`` that minimises ``step * R(W) + |W - weight|^2 / 2``, leaving ``weight`` unchanged."""

    def check(self, shape: tuple[int, int]) -> None:  # noqa: B027
        """Raise if the constraint cannot apply to weights of this shape."""

    def free_share(self, weight: Tensor) -> float:
        """The share of the weights' degrees of freedom that is left at this point."""
        return float(weight.count_nonzero()) / weight.numel() if self.elementwise else 1.0

    def __repr__(self) -> str:
        shown = (repr(value) if isinstance(value, int | float) else "..." for value in vars(self).values())
        return f"{type(self).__name__}({', '.join(shown)})"


class ZeroDiagonal(Constraint):
    """No neuron connects to itself. On its own this is solved exactly, without ADMM."""

    elementwise = True

    def prox(self, weight: Tensor, step: float) -> Tensor:
        result = weight.clone()
        result.diagonal().zero_()
        return result


class Orthogonal(Constraint):
    """Each neuron's weights are orthogonal to its row of ``normals``. On its own this is solved exactly too."""

    def __init__(self, normals: Tensor) -> None:
        self.normals = normals

    def prox(self, weight: Tensor, step: float) -> Tensor:
        excess = (weight * self.normals).sum(1, keepdim=True) / self.normals.square().sum(1, keepdim=True)
        return weight - excess * self.normals


class Mask(Constraint):
    """``allowed[i, j]`` says whether neuron ``j`` may connect to neuron ``i``."""

    elementwise = True

    def __init__(self, allowed: Any) -> None:
        allowed = torch.as_tensor(allowed, device="cpu")
        if allowed.ndim != 2 or not ((allowed == 0) | (allowed == 1)).all():
            raise InputError("A mask must be a matrix of True (connection allowed) and False (forbidden).")
        self.allowed = allowed.bool()

    def check(self, shape: tuple[int, int]) -> None:
        if self.allowed.shape != shape:
            raise InputError(f"The mask must have the weights' shape {shape}; got {tuple(self.allowed.shape)}.")

    def prox(self, weight: Tensor, step: float) -> Tensor:
        return weight * self.allowed.to(weight.device)


class Dale(Constraint):
    """Dale's law: all weights out of neuron ``j`` have the sign ``signs[j]``: 1, -1, or 0 for unknown."""

    elementwise = True

    def __init__(self, signs: Any) -> None:
        signs = torch.as_tensor(signs, device="cpu")
        if signs.ndim != 1 or signs.dtype == torch.bool or not ((signs == 0) | (signs.abs() == 1)).all():
            raise InputError("Signs must list 1 (excitatory), -1 (inhibitory) or 0 (unknown) for each neuron.")
        self.signs = signs.to(torch.int8)

    def check(self, shape: tuple[int, int]) -> None:
        if len(self.signs) != shape[1]:
            raise InputError(f"Dale's law needs a sign for each of {shape[1]} neurons; got {len(self.signs)}.")

    def prox(self, weight: Tensor, step: float) -> Tensor:
        signs = self.signs.to(weight)
        return weight - signs * (weight * signs).clamp_(max=0)


class _Penalty(Constraint):
    hard = False

    def __init__(self, strength: float) -> None:
        if isinstance(strength, str) or not 0 <= strength < math.inf:
            raise InputError(f"The strength of {type(self).__name__} must be 0 or more; got {strength!r}.")
        self.strength = float(strength)


class L1(_Penalty):
    """``strength * sum |W|``, for sparse connectivity."""

    elementwise = True

    def prox(self, weight: Tensor, step: float) -> Tensor:
        return softshrink(weight, step * self.strength)


class NuclearNorm(_Penalty):
    """``strength`` times the sum of the singular values, for connectivity of low rank."""

    def prox(self, weight: Tensor, step: float) -> Tensor:
        left, values = _left_singular(weight)
        kept = values > step * self.strength
        left, shrinkage = left[:, kept], 1 - step * self.strength / values[kept]
        return (left * shrinkage) @ (left.T @ weight)


class Rank(Constraint):
    """At most this rank. The set is not convex, so the result is a local optimum."""

    convex = False

    def __init__(self, rank: int) -> None:
        if isinstance(rank, str) or rank < 1 or rank != int(rank):
            raise InputError(f"The rank must be a whole number of 1 or more; got {rank!r}.")
        self.rank = int(rank)

    def prox(self, weight: Tensor, step: float) -> Tensor:
        left = _left_singular(weight)[0][:, -self.rank :]
        return left @ (left.T @ weight)

    def free_share(self, weight: Tensor) -> float:
        rank = min(self.rank, *weight.shape)
        return rank * (sum(weight.shape) - rank) / weight.numel()


class Proximal(Constraint):
    """Your own ``prox(weight, step)``. Pass ``hard=True`` if it projects on a set that must hold exactly."""

    def __init__(self, function: Callable[[Tensor, float], Tensor], *, hard: bool = False) -> None:
        self.function, self.hard = function, hard

    def prox(self, weight: Tensor, step: float) -> Tensor:
        result = self.function(weight.clone(), step)
        if not isinstance(result, Tensor) or result.shape != weight.shape:
            raise InputError(f"A proximal operator must return a tensor of shape {tuple(weight.shape)}.")
        return result


def _left_singular(weight: Tensor) -> tuple[Tensor, Tensor]:
    """Left singular vectors and values, in rising order; quicker than an SVD, which gives both sides."""
    squares, vectors = torch.linalg.eigh(weight.double() @ weight.double().T)
    return vectors.to(weight.dtype), squares.clamp(min=0).sqrt().to(weight.dtype)


def as_constraints(given: Any) -> list[Constraint]:
    """Read one or several constraints. A matrix is a :class:`Mask`, and a function a :class:`Proximal`."""
    if given is None:
        return []
    if isinstance(given, Constraint):
        return [given]
    if hasattr(given, "shape"):
        return [Mask(given)]
    if callable(given) and not isinstance(given, type):
        return [Proximal(given)]
    if isinstance(given, Iterable) and not isinstance(given, str):
        return [constraint for item in given for constraint in as_constraints(item)]
    raise InputError(f"Expected a constraint such as L1(1e-4), a mask or a function; got {given!r}.")


_STORABLE = {kind.__name__: kind for kind in (ZeroDiagonal, Mask, Dale, L1, NuclearNorm, Rank)}


def to_records(constraints: Iterable[Constraint]) -> list[dict[str, Any]]:
    """Describe constraints by plain data. Of a user's own, which is code, only the name is kept."""
    return [
        {"kind": type(item).__name__, "arguments": vars(item) if type(item) in _STORABLE.values() else None}
        for item in constraints
    ]


def from_records(records: Iterable[dict[str, Any]]) -> list[Constraint]:
    """Undo :func:`to_records`. A user's own constraint comes back as one that asks to be given again."""
    pairs = ((record["kind"], record["arguments"]) for record in records)
    return [_Unsaved(kind) if arguments is None else _STORABLE[kind](**arguments) for kind, arguments in pairs]


class _Unsaved(Constraint):
    def __init__(self, name: str) -> None:
        self.name = name

    def prox(self, weight: Tensor, step: float) -> Tensor:
        raise InputError(
            f"The model was fitted with a constraint of your own ({self.name}), and code is not saved. "
            "To train it further, give the constraints again: load(path, constraints=[...])."
        )
