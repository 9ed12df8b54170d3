"""Makes ``callbacks/`` and ``datamodules/`` importable as subpackages inside a source checkout.

An installed package holds the two folders. In a checkout they stand beside it, and the local package
shadows any installed one.
"""

import sys
from importlib.machinery import ModuleSpec, PathFinder
from pathlib import Path

_PACKAGE = Path(__file__).resolve().parent
_SIBLINGS = ("cornn_lightning.callbacks", "cornn_lightning.datamodules")


class _SiblingFinder:
    @staticmethod
    def find_spec(name: str, path: object = None, target: object = None) -> ModuleSpec | None:
        return PathFinder.find_spec(name, [str(_PACKAGE.parent)]) if name in _SIBLINGS else None


def expose_siblings() -> None:
    """Install the finder if the package runs from a checkout."""
    if not (_PACKAGE / "callbacks").is_dir() and (_PACKAGE.parent / "pyproject.toml").is_file():
        sys.meta_path.insert(0, _SiblingFinder())
