"""The solvers behind ``CORNN(solver=...)`` and ``CORNN(measurement=...)``."""

from cornn_lightning.errors import InputError
from cornn_lightning.optim.settings import check_choice
from cornn_lightning.solvers.base import Settings, Solver
from cornn_lightning.solvers.baselines import BASELINES
from cornn_lightning.solvers.filtered import FilteredSolver
from cornn_lightning.solvers.hape import HapeSolver

SOLVERS: dict[str, type[Solver]] = {"hape": HapeSolver, **BASELINES}
NOISY_SOLVERS: dict[str, type[Solver]] = {"filtered": FilteredSolver}

__all__ = ["SOLVERS", "HapeSolver", "Settings", "Solver"]


def solver_for(name: str, measurement: str) -> type[Solver]:
    """The solver of this name for this kind of measurement."""
    check_choice("solver", name, tuple(SOLVERS))
    check_choice("measurement", measurement, ("exact", *NOISY_SOLVERS))
    if measurement == "exact":
        return SOLVERS[name]
    if name != "hape":
        raise InputError(
            f"solver={name!r} takes the recording to be the rates. Use solver='hape' with "
            f"measurement={measurement!r}."
        )
    return NOISY_SOLVERS[measurement]
