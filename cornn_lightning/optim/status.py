"""Where a run of HAPE stands."""

import math
from dataclasses import dataclass

from cornn_lightning.optim.update_rule import Step


@dataclass
class Status:
    """``HAPE.status``. Changes and residuals are relative to the size of the weights."""

    iterations: int = 0
    converged: bool = False
    change: float = math.inf
    primal_residual: float = 0.0
    dual_residual: float = 0.0
    mean_squared_residual: float = math.nan
    """Of ``E``, for the weights before the last step."""
    n_frames: float = 0
    n_local_frames: int = 0
    mean_weight: float = 1.0
    """What the adaptive loss gives a sample on average."""
    recalibrations: int = 0
    settled_steps: int = 0
    """Steps since the adaptive loss last changed its estimates."""
    damping: float = 0.0
    """The ridge of the shared Hessian in the first steps, for as long as it is above the objective's own."""
    is_continued: bool = False
    """Whether the run went on from one on most of the frames, and has needed only short steps since."""
    n_local_batches: int = 1

    def record(self, step: Step, tol: float, *, settled: bool) -> None:
        """Count a step, and apply the convergence test."""
        self.iterations += 1
        self.settled_steps = self.settled_steps + 1 if settled else 0
        _, self.change, self.primal_residual, self.dual_residual = step
        self.is_continued &= self.change < tol
        # The first steps on a new objective are short only because its curvature is not known yet.
        patient = self.settled_steps >= (3 if self.recalibrations else 1)
        self.converged = patient and not self.damping and max(step[1:]) < tol
