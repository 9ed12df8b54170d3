"""The transition of low rank."""

import copy
from collections.abc import Callable
from typing import Any, Self

import torch
from torch import Tensor, nn

from cornn_lightning.errors import InputError
from cornn_lightning.model.dynamics import ALL, Neurons, Transition

MOST_RANK = 64
_TIMED_FRAMES = 256


def checked_rank(rank: Any, n_neurons: int) -> int | str:
    """``"auto"``, ``"full"`` or a count. ``None`` is full, as in ``model.rank``."""
    rank = "full" if rank is None else rank.item() if hasattr(rank, "item") else rank
    most = min(n_neurons, MOST_RANK)
    if rank not in ("auto", "full") and (type(rank) is not int or not 1 <= rank <= most):
        raise InputError(f"rank must be 'auto', 'full', or a count from 1 to {most}; got {rank!r}.")
    return rank


class LowRankNetwork(Transition):
    """Leaky currents with ``W = M N^T`` and one alpha. They stay at ``M z + d``, for a latent state ``z``:

    ``z' = (1 - alpha) z + alpha (N^T tanh(M z + d) + B u + c) + noise``

    With gating, each input ``u_k`` also adds ``u_k G_k`` to ``N``.

    Light, or a start elsewhere, moves the currents off that plane, and they return to it with the leak.

    Attributes:
        loadings: ``M``, as ``(neurons, rank)``. The fit leaves ``z`` with mean 0 and covariance 1.
        readout: ``N``, likewise.
        baseline: ``d``.
        input_factor: ``B``, as ``(rank, inputs)``.
        latent_bias: ``c``.
        gates: ``G``, as ``(neurons, inputs, rank)``; ``None`` without gating.
        feedback: ``A``, in a linear system, whose state is driven by ``A z`` too; else ``None``.
        process_noise: The covariance of the noise in a frame.
        noise_profile: What that is multiplied by on the step to each of a trial's first frames, when states are
            inferred. The last entry stands for all later frames.
        initial_mean: Of ``z`` in a trial's first frame.
        initial_covariance: Likewise.
    """

    rank: int
    feedback: Tensor | None = None
    process_noise: Tensor
    noise_profile: Tensor
    initial_mean: Tensor
    initial_covariance: Tensor

    def __init__(
        self, n_neurons: int, n_inputs: int = 0, *, rank: int, alpha: Any = 0.1, gating: bool = False
    ) -> None:
        super().__init__(n_neurons, n_inputs, alpha, "current")
        self.rank = rank
        self.loadings = nn.Parameter(torch.zeros(n_neurons, rank))
        self.readout = nn.Parameter(torch.zeros(n_neurons, rank))
        self.baseline = nn.Parameter(torch.zeros(n_neurons))
        self.input_factor = nn.Parameter(torch.zeros(rank, n_inputs))
        self.latent_bias = nn.Parameter(torch.zeros(rank))
        self.gates = nn.Parameter(torch.zeros(n_neurons, n_inputs, rank)) if gating else None
        self.register_buffer("process_noise", torch.eye(rank, dtype=torch.float64))
        self.register_buffer("noise_profile", torch.ones(_TIMED_FRAMES, dtype=torch.float64))
        self.register_buffer("initial_mean", torch.zeros(rank, dtype=torch.float64))
        self.register_buffer("initial_covariance", torch.eye(rank, dtype=torch.float64))

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        # Inference works on the state in float64, whatever precision the weights are given.
        super()._apply(fn, recurse)
        for name in ("process_noise", "noise_profile", "initial_mean", "initial_covariance"):
            setattr(self, name, getattr(self, name).double())
        return self

    def weights_between(self, targets: Neurons, sources: Neurons) -> Tensor:
        return self.loadings[targets] @ self.readout[sources].T

    @property
    def input_weight(self) -> Tensor:
        return self.loadings @ self.input_factor

    @property
    def bias(self) -> Tensor:
        return self.baseline + self.loadings @ self.latent_bias

    def spread(self, rates: Tensor, targets: Neurons = ALL, sources: Neurons = ALL) -> Tensor:
        return rates @ self.readout[sources] @ self.loadings[targets].T

    def gather(self, currents: Tensor) -> Tensor:
        return currents @ self.loadings @ self.readout.T

    def drive(self, rates: Tensor, inputs: Tensor | None = None) -> Tensor:
        """What the latent state leaks toward."""
        drive = rates @ self.readout + self.latent_bias
        if inputs is None or not self.n_inputs:
            return drive
        if self.gates is not None:
            gated = (rates @ self.gates.flatten(1)).unflatten(-1, (self.n_inputs, self.rank))
            drive = drive + (gated * inputs.unsqueeze(-1)).sum(-2)
        return drive + inputs @ self.input_factor.T

    def currents(self, rates: Tensor, inputs: Tensor | None = None) -> Tensor:
        return self.drive(rates, inputs) @ self.loadings.T + self.baseline

    def under(self, inputs: Tensor | None) -> "LowRankNetwork":
        if inputs is None or self.gates is None:
            return self
        twin = copy.deepcopy(self)
        twin.readout.data += inputs.to(self.dtype) @ self.gates.detach()
        twin.gates = None
        return twin
