"""What is known of the gradient in ``.grad``: how many frames it covers, and on what scale."""

from torch import Tensor

from cornn_lightning.errors import SolverError
from cornn_lightning.optim.hessian import SharedHessian
from cornn_lightning.optim.noise import ResidualCensus

_LEAST_CURVATURE = 8.0  # in frames; a sum has about as many as there are, and a mean 2 or fewer


class Tally:
    """One pass over the data."""

    def __init__(self) -> None:
        self.frames = 0
        self.squared_residual: Tensor | float = 0.0
        self.census: ResidualCensus | None = None
        self.factors: list[float] = []
        """By which each chunk's loss was multiplied on its way to ``backward()``."""

    def watch(self, loss: Tensor) -> Tensor:
        if loss.requires_grad:
            loss.register_hook(lambda factor: self.factors.append(float(factor)))
        return loss

    def factor(self) -> float:
        """What divides the gradient to give that of a sum. A factor above 1 is a scaler's, which undoes it."""
        mean = sum(self.factors) / len(self.factors) if self.factors else 1.0
        return mean if 0 < mean < 1 else 1.0


class OwnLossCheck:
    """Refuses a gradient from the user's own loss that is a mean, beside which l2 would swamp the data.

    The first step shows the loss's curvature, which for a sum over frames is about that of the shared Hessian.
    """

    def __init__(self) -> None:
        self.passed = False
        self._first: tuple[Tensor, Tensor] | None = None

    def observe(self, weights: Tensor, gradient: Tensor, hessian: SharedHessian, n_frames: float) -> None:
        """``gradient`` is per frame, without l2."""
        if self._first is None:
            self._first = weights.clone(), gradient.clone()
            return
        move, change = (weights - self._first[0]).double(), (gradient - self._first[1]).double()
        expected = float(((move @ hessian.covariance) * move).sum())
        if abs(float((move * change).sum())) * n_frames < min(_LEAST_CURVATURE, n_frames / 20) * expected:
            raise SolverError(
                "The gradient is from a loss of your own that is averaged, and HAPE needs the sum over all frames "
                "and outputs. Use reduction='sum', or optimizer.loss(x, target)."
            )
        self.passed, self._first = True, None
