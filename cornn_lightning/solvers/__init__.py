"""The solvers behind ``CORNN(solver=...)``."""

from cornn_lightning.solvers.base import Settings, Solver
from cornn_lightning.solvers.bptt import BpttSolver
from cornn_lightning.solvers.force import ForceSolver
from cornn_lightning.solvers.gradient_descent import AdamSolver, SgdSolver
from cornn_lightning.solvers.hape import HapeSolver
from cornn_lightning.solvers.newton import NewtonSolver

SOLVERS: dict[str, type[Solver]] = {
    "hape": HapeSolver,
    **{solver.name: solver for solver in (NewtonSolver, AdamSolver, SgdSolver, BpttSolver, ForceSolver)},
}

__all__ = ["SOLVERS", "HapeSolver", "Settings", "Solver"]
