"""Keeps the import paths of earlier releases working. An old path gives the very module that took its place."""

import sys
from importlib import import_module
from importlib.abc import Loader
from importlib.machinery import ModuleSpec
from types import ModuleType

_BASELINES = "bptt first_order force free_running gradient_descent newton recursive_least_squares single_step"
MOVED = {
    "datamodules.loader": "datamodules.base",
    "checkpoints": "module.checkpoints",
    "files": "atomic",
    "history": "model.windows",
    "metrics": "evaluation.metrics",
    "network": "model.dynamics",
    "storage": "model.file",
    "evaluation.weight_errors": "analysis.weight_errors",
    "solvers.coupling": "regression.coupling",
    "solvers.own_history": "regression.own_history",
    "solvers.baseline": "solvers.baselines.base",
    **{name: f"data.{name}" for name in ("batches", "checks", "chunk", "recording", "trials")},
    **{f"solvers.{name}": f"solvers.baselines.{name}" for name in _BASELINES.split()},
}
_PREFIX = "cornn_lightning."


class _Forwarder(Loader):
    def find_spec(self, name: str, path: object = None, target: object = None) -> ModuleSpec | None:
        return ModuleSpec(name, self) if name.startswith(_PREFIX) and name.removeprefix(_PREFIX) in MOVED else None

    def exec_module(self, module: ModuleType) -> None:
        sys.modules[module.__name__] = import_module(_PREFIX + MOVED[module.__name__.removeprefix(_PREFIX)])


def forward_old_paths() -> None:
    """Install the finder."""
    sys.meta_path.append(_Forwarder())
