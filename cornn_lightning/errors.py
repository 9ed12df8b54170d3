"""The errors and warnings that the package raises on purpose."""

import errno
import sys
import warnings
from collections.abc import Iterable

_INTERNAL = ("cornn_lightning.", "contextlib", "torch.")


class CORNNError(Exception):
    """Base of every error whose message is written for the user: cause, place and remedy."""


class InputError(CORNNError, ValueError):
    """The data or an argument cannot be used."""


class UnusedOptionError(InputError):
    """The argument named ``option`` would be ignored."""

    option: str


class MissingFileError(CORNNError, FileNotFoundError):
    """A file or folder does not exist."""


class MissingExtraError(CORNNError, ImportError):
    """An optional library is not installed."""


class TooLargeError(CORNNError, MemoryError):
    """The problem does not fit in the memory that this computer, or this job, has left."""


class OutOfDiskError(CORNNError, OSError):
    """There is no room for the file ``filename``: the disk is full, or a quota or a limit on size is reached."""

    def __str__(self) -> str:
        is_capped = self.errno == errno.EFBIG
        remedy = "Raise the limit on a file's size (ulimit -f)" if is_capped else "Free some disk space"
        return f"Cannot write {self.filename}: {self.strerror}. {remedy}, or write to another disk."


class SolverError(CORNNError, RuntimeError):
    """The solver was called out of order, or cannot produce finite weights."""


class CORNNWarning(UserWarning):
    """The work went on, but the user should know what was assumed or set aside."""


class ConvergenceWarning(CORNNWarning):
    """Training ended before the convergence test was met."""


def listing(items: Iterable[object], most: int = 12) -> str:
    names = [str(item) for item in items]
    more = f" and {len(names) - most} more" if len(names) > most else ""
    return ", ".join(names[:most]) + more


def warn(message: str, category: type[Warning] = CORNNWarning) -> None:
    """Warn at the user's line, however many of our calls and decorators lie between."""
    frame, level = sys._getframe(), 1
    while frame.f_back is not None and frame.f_globals.get("__name__", "").startswith(_INTERNAL):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)
