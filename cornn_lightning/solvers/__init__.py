"""The solvers behind ``CORNN(solver=...)``."""

from cornn_lightning.solvers.base import Settings, Solver
from cornn_lightning.solvers.hape import HapeSolver

SOLVERS: dict[str, type[Solver]] = {"hape": HapeSolver}

__all__ = ["SOLVERS", "HapeSolver", "Settings", "Solver"]
