"""The solvers behind ``CORNN(solver=...)`` and ``CORNN(measurement=...)``."""

from cornn_lightning.errors import InputError
from cornn_lightning.model.sensors import SENSORS, check_kind
from cornn_lightning.optim.settings import check_choice
from cornn_lightning.solvers.base import Settings, Solver
from cornn_lightning.solvers.baselines import BASELINES
from cornn_lightning.solvers.filtered import FilteredSolver
from cornn_lightning.solvers.hape import HapeSolver
from cornn_lightning.solvers.latent.solver import LatentSolver
from cornn_lightning.solvers.low_rank.solver import LowRankSolver
from cornn_lightning.solvers.reproducing.solver import ReproducingSolver

SOLVERS: dict[str, type[Solver]] = {"hape": HapeSolver, **BASELINES}

__all__ = ["SOLVERS", "HapeSolver", "Settings", "Solver"]


def solver_for(name: str, measurement: str, reproduce: bool = False, rank: int | str = "full") -> type[Solver]:
    """The solver of this name for this kind of measurement."""
    check_choice("solver", name, tuple(SOLVERS))
    if measurement == "auto":
        raise InputError("measurement='auto' chooses on held-out data, which fit does. Use fit, or name a kind.")
    check_kind(measurement)
    if rank != "full":
        if name != "hape" or reproduce:
            given = "reproduce=True" if reproduce else f"solver={name!r}"
            raise InputError(f"{given} is for rank='full'. Leave out that, or rank.")
        return LowRankSolver
    if reproduce and measurement not in SENSORS:
        raise InputError(
            f"reproduce=True starts from rates fitted behind the noise, which measurement={measurement!r} "
            "does not give. Use measurement='gaussian', which also suits data without noise."
        )
    if measurement == "exact":
        return SOLVERS[name]
    if name != "hape":
        raise InputError(
            f"solver={name!r} takes the recording to be the rates. Use solver='hape' with "
            f"measurement={measurement!r}."
        )
    return ReproducingSolver if reproduce else LatentSolver if measurement in SENSORS else FilteredSolver
