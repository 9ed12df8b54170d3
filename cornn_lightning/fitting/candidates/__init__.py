"""The kinds of model that ``fit`` chooses among. Each is a subclass of ``Candidate`` in a file of this folder."""

import pkgutil
from importlib import import_module

from cornn_lightning.fitting.candidate import Candidate


def all_candidates() -> list[type[Candidate]]:
    """In the order in which they are tried."""
    modules = [import_module(f"{__name__}.{found.name}") for found in pkgutil.iter_modules(__path__)]
    return sorted((module.CANDIDATE for module in modules), key=lambda kind: kind.order)
