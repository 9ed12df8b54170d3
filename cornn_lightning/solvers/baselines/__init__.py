"""The solvers that the paper compares HAPE with, on the same module."""

from cornn_lightning.solvers.baselines.bptt import BpttSolver
from cornn_lightning.solvers.baselines.force import ForceSolver
from cornn_lightning.solvers.baselines.gradient_descent import AdamSolver, SgdSolver
from cornn_lightning.solvers.baselines.newton import NewtonSolver

BASELINES = {solver.name: solver for solver in (NewtonSolver, AdamSolver, SgdSolver, BpttSolver, ForceSolver)}
