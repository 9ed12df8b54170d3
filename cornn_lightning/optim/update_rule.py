"""What HAPE asks of a rule that turns a gradient into new weights."""

from abc import ABC, abstractmethod
from typing import Any, NamedTuple

from torch import Tensor

from cornn_lightning.optim.hessian import SharedHessian


class Step(NamedTuple):
    """New weights, and relative measures of progress that are all small at the optimum."""

    weights: Tensor
    change: float
    primal_residual: float = 0.0
    dual_residual: float = 0.0


class UpdateRule(ABC):
    """Weights are ``(neurons, regressors)``, with the bias last. Gradients are per frame and include l2."""

    theta: Tensor | None = None
    """Where the gradient is wanted, if not at the weights that the layer holds."""
    saved: tuple[str, ...] = ()
    """The attributes that make up :meth:`state_dict`."""

    def least_squares(self, cross: Tensor, hessian: SharedHessian) -> Tensor:
        """The least-squares start (Eq. 11), given ``Z^T X / T``."""
        return self.start(hessian.solve(cross))

    @abstractmethod
    def start(self, weights: Tensor) -> Tensor:
        """Start from given weights instead, and return those that the layer should hold."""

    def forget(self, same_hessian: bool) -> None:  # noqa: B027
        """The objective has changed: the next gradient cannot be compared with the last."""

    @abstractmethod
    def step(self, weights: Tensor, gradient: Tensor, hessian: SharedHessian, lr: float) -> Step:
        """Make one iteration."""

    def state_dict(self) -> dict[str, Any]:
        """Tensors and numbers that continue the run exactly."""
        return {name: getattr(self, name) for name in self.saved}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        """Continue from :meth:`state_dict`."""
        vars(self).update({name: state[name] for name in self.saved})


def relative_size(difference: Tensor, reference: Tensor) -> float:
    """The ratio of the summed norms of the rows. The floor lets weights that are all but zero converge."""
    return float(difference.norm(dim=1).mean()) / max(float(reference.norm(dim=1).mean()), 1e-4)
