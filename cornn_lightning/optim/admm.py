"""General constraints: each pass over the data gives a quadratic model, which ADMM then minimises."""

import math

import torch
from torch import Tensor

from cornn_lightning.optim.hessian import SharedHessian
from cornn_lightning.optim.products import row_dot
from cornn_lightning.optim.splitting import Splitting
from cornn_lightning.optim.update_rule import Step, UpdateRule, relative_size

_ITERATIONS_PER_STEP = 40
_OVERSHOOT = 1.8  # at 2, the loss along a step has come back up to where it began


class ProximalADMM(UpdateRule):
    """ADMM (Eq. S17) with an adaptive penalty, on the model that the shared Hessian gives of the loss.

    An ADMM iteration costs far less than a pass over the data, so several are made for each gradient, and
    their variables carry over. Each neuron scales the Hessian by the curvature that it met on its last step,
    and goes back if that was much more than the model had allowed for.

    Args:
        splitting: The constraints.
        rho: The first penalty. By default it is the geometric mean of the Hessian's eigenvalues.
    """

    saved = ("rho", "copies", "duals", "last")

    def __init__(self, splitting: Splitting, rho: float | None) -> None:
        self.splitting = splitting
        self.rho = rho
        self.copies: list[Tensor] = []
        self.duals: list[Tensor] = []
        self.last: dict[str, Tensor] = {}

    def least_squares(self, cross: Tensor, hessian: SharedHessian) -> Tensor:
        self.start(hessian.solve(cross))
        return self._minimize(
            torch.zeros_like(cross), -cross, hessian.spectrum[0], hessian, iterations=200
        ).weights

    def start(self, weights: Tensor) -> Tensor:
        self.copies = [weights.clone() for _ in self.splitting.blocks]
        self.duals = [torch.zeros_like(weights) for _ in self.splitting.blocks]
        return self.splitting.feasible(weights)

    def forget(self, same_hessian: bool) -> None:
        self.last = {"scale": self.last["scale"]} if "scale" in self.last else {}

    def step(self, weights: Tensor, gradient: Tensor, hessian: SharedHessian, lr: float) -> Step:
        values, vectors = hessian.spectrum
        scale = self.last.get("scale", torch.ones_like(weights[:, :1]))
        anchor = weights
        if "anchor" in self.last:
            move = weights - self.last["anchor"]
            modelled = ((move @ vectors).square_() @ values).unsqueeze(1)
            met = (row_dot(move, gradient - self.last["gradient"]) / modelled).nan_to_num(1, 1, 1)
            overshot = met > _OVERSHOOT * scale
            anchor = torch.where(overshot, self.last["anchor"], weights)
            gradient = torch.where(overshot, self.last["gradient"], gradient)
            scale = met.clamp(scale / 2, scale * 10).clamp(1e-3, 1e6)
        self.last = {"anchor": anchor, "gradient": gradient, "scale": scale}
        result = self._minimize(anchor, gradient, scale * values / lr, hessian, _ITERATIONS_PER_STEP)
        return result._replace(change=relative_size(result.weights - weights, result.weights))

    def absorb(self, weights: Tensor, gradient: Tensor, old_share: float, hessian: SharedHessian) -> Tensor:
        """The optimum after new frames with this gradient join old ones, for which ``weights`` were optimal."""
        # At an optimum the gradient of the loss balances the dual variables.
        gradient = gradient - old_share * (self.rho or 0.0) * _total(self.duals)
        self.last = {}
        return self._minimize(weights, gradient, hessian.spectrum[0], hessian, _ITERATIONS_PER_STEP).weights

    def _minimize(
        self, anchor: Tensor, gradient: Tensor, curvature: Tensor, hessian: SharedHessian, iterations: int
    ) -> Step:
        """Minimise the constraints plus the quadratic with this gradient and, in the eigenbasis, curvature."""
        values, vectors = hessian.spectrum
        rho = self.rho or float(values.log().mean().exp())
        blocks, copies, duals = self.splitting.blocks, list(self.copies), list(self.duals)
        relaxation = 1.6 if self.splitting.convex else 1.0
        descent, initial = -gradient @ vectors, copies[-1]
        for iteration in range(1, iterations + 1):
            offset = _total([copy - dual - anchor for copy, dual in zip(copies, duals, strict=True)])
            move = torch.addmm(descent, offset, vectors, alpha=rho).div_(curvature + len(blocks) * rho)
            free = torch.addmm(anchor, move, vectors.T)
            before = _total(copies)
            for index, block in enumerate(blocks):
                relaxed = torch.lerp(copies[index], free, relaxation).add_(duals[index])
                copies[index] = self.splitting.prox(block, relaxed, 1 / rho)
                duals[index] = relaxed - copies[index]
            if iteration % 5:  # the residuals take another product
                continue
            change = _total(copies) - before
            primal = max(relative_size(free - copy, free) for copy in copies)
            dual = float(change.norm() / _total(duals).norm().clamp(min=1e-30))
            # This form, in units of weights, serves when no constraint is active and the duals vanish.
            dual = min(dual, relative_size(rho * (change @ vectors) / curvature, free))
            if max(primal, dual) < min(0.05 * relative_size(copies[-1] - initial, free), 1e-3):
                break
            factor = self._rebalance(primal, dual, rho, values)
            rho, duals = rho * factor, [variable / factor for variable in duals]
        weights = self.splitting.feasible(copies[-1])
        self.rho, self.copies, self.duals = rho, copies, duals
        return Step(weights, 0.0, primal, dual)

    def _rebalance(self, primal: float, dual: float, rho: float, values: Tensor) -> float:
        """The factor for rho that brings the two residuals together."""
        factor = math.sqrt((primal + 1e-12) / (dual + 1e-12))
        if not self.splitting.convex:
            # On a set that is not convex, ADMM cycles unless rho is large enough.
            factor = 1.5 if primal > 0.1 * dual else 1.0
        elif 0.5 < factor < 2:
            factor = 1.0
        wanted = rho * min(max(factor, 0.2), 5.0)
        return min(max(wanted, 1e-3 * float(values[0])), 1e3 * float(values[-1])) / rho


def _total(parts: list[Tensor]) -> Tensor:
    return sum(parts[1:], start=parts[0])
