"""Back-propagation through stretches of the trials that grow until each trial is one free run."""

import itertools
from dataclasses import replace

import torch
from torch import Tensor
from torch.nn.utils.rnn import pack_sequence

from cornn_lightning.data.trials import Trials
from cornn_lightning.model import DynamicalModel
from cornn_lightning.optim.descent import Descent
from cornn_lightning.optim.hessian import SharedHessian
from cornn_lightning.solvers.latent import exchange, start
from cornn_lightning.solvers.latent.table import Table
from cornn_lightning.solvers.unroll import unroll

_MEMORY = 12
_RIDGE, _DAMPING = 3e-3, 3e-2  # both as shares of a neuron's variance
_PERTURBATION = 0.1  # of the spread


class Shooting:
    """The smoothed trials as targets for free runs of the model.

    Args:
        model: Its weights are changed.
        trials: What is to be reproduced.
        allowed: Which entries of the layer, with the bias last, may change.
    """

    def __init__(self, model: DynamicalModel, trials: Trials, allowed: Tensor) -> None:
        measurement, dtype = model.measurement, model.network.dtype
        table, active = Table(trials, measurement, dtype), measurement.active
        smooth, _ = table.smoothed(float(exchange.observer_of(model).width))
        rates = start.undo_indicator(measurement.invert(smooth), start.kept_by(model, table))
        self.targets, self.seen = rates.new_zeros(2, trials.n_frames, model.n_neurons)
        self.targets[:, active], self.seen[:, active] = rates.T[table.columns], table.seen.T[table.columns]
        self.inputs = table.inputs[:-1].T[table.columns]
        self.bounds = list(itertools.pairwise([0, *itertools.accumulate(trials.lengths)]))
        self.starts = model.network.kind.reachable(self.targets, 0.98).clone()
        self.starts[[first for first, _ in self.bounds]] = model.first_rates(trials)
        self.model, self.allowed = model, allowed
        self.variance = float(self.targets.var(0)[active].mean()) + 1e-12
        x = torch.cat([self.targets, self.inputs, torch.ones_like(self.targets[:, :1])], dim=1)
        gram = (x.T @ x).double() / len(x)
        self.hessian = SharedHessian(
            gram, _DAMPING * self.variance, has_bias=False, dtype=dtype, zero_diagonal=not allowed.diagonal().any()
        )

    def _pack(self, stretches: list[tuple[int, int]]) -> tuple[Tensor, list[int]]:
        """The frames that steps start from, packed by step, and how many stretches are going at each."""
        packed = pack_sequence([torch.arange(*stretch) for stretch in stretches], enforce_sorted=False)
        return packed.data.to(self.targets.device), packed.batch_sizes.tolist()

    def _errors(self, frames: Tensor, sizes: list[int], perturbations: Tensor | None = None) -> Tensor:
        network, rates = self.model.network, self.starts[frames[: sizes[0]]]
        rates = rates if perturbations is None else network.to_rates(network.to_state(rates) + perturbations)
        states = unroll(network, rates, self.inputs[frames], sizes)
        return (network.to_rates(states) - self.targets[frames + 1]) * self.seen[frames + 1]

    def stretches(self, length: int) -> list[tuple[int, int]]:
        """Each trial's steps in stretches of at most this length, which overlap by half."""
        found: list[tuple[int, int]] = []
        for first, stop in self.bounds:
            size = min(length, stop - first - 1)
            count = -(-2 * (stop - first - 1 - size) // length)
            begins = (first + (stop - first - 1 - size) * index // max(count, 1) for index in range(count + 1))
            found += [(begin, begin + size) for begin in begins if size]
        return found

    def unexplained(self) -> float:
        """The share of the smoothed variance that whole free runs miss."""
        errors = self._errors(*self._pack(self.stretches(len(self.targets))))
        return float(errors.square().sum() / self.seen.sum()) / self.variance

    def improve(self, stretches: list[tuple[int, int]], iterations: int, regularization: float, seed: int) -> None:
        """L-BFGS on the squared error of these runs. Each starts perturbed, and learns to return.

        ``regularization`` scales the ridge and the variance of the perturbations, which trade a close fit for a
        stable one.
        """
        model, (frames, sizes) = self.model, self._pack(stretches)
        draws = torch.randn(sizes[0], model.n_neurons, generator=torch.Generator().manual_seed(seed))
        perturbations = (
            _PERTURBATION
            * (regularization * self.variance) ** 0.5
            * draws.to(self.targets)
            * model.measurement.active
        )
        parameters, ridge = list(model.layer.parameters()), regularization * _RIDGE * self.variance
        hessian = replace(self.hessian, ridge=regularization * self.hessian.ridge)

        def objective(vector: Tensor) -> tuple[Tensor, Tensor]:
            exchange.assign(model, weights := vector.view_as(self.allowed))
            with torch.enable_grad():
                loss = self._errors(frames, sizes, perturbations).square().sum() / (2 * len(frames))
                parts = torch.autograd.grad(loss, parameters)
            gradient = torch.column_stack([*parts, torch.zeros_like(weights[:, 0])][:2]).add_(weights, alpha=ridge)
            return loss.detach() + ridge / 2 * vector.square().sum(), gradient.mul_(self.allowed).flatten()

        def precondition(gradient: Tensor) -> Tensor:
            return hessian.solve(gradient.view_as(self.allowed)).mul_(self.allowed).flatten()

        point = exchange.expand(model, exchange.weights_of(model)).flatten()
        point = Descent(_MEMORY).run(objective, point, precondition, iterations)
        exchange.assign(model, point.view_as(self.allowed))
