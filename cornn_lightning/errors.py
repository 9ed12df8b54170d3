"""The errors and warnings that the package raises on purpose."""


class CORNNError(Exception):
    """Base of every error whose message is written for the user: cause, place and remedy."""


class InputError(CORNNError, ValueError):
    """The data or an argument cannot be used."""


class MissingFileError(CORNNError, FileNotFoundError):
    """A file or folder does not exist."""


class MissingExtraError(CORNNError, ImportError):
    """An optional library is not installed."""


class TooLargeError(CORNNError, MemoryError):
    """The problem does not fit in this computer's memory."""


class SolverError(CORNNError, RuntimeError):
    """The solver was called out of order, or cannot produce finite weights."""


class CORNNWarning(UserWarning):
    """The work went on, but the user should know what was assumed or set aside."""


class ConvergenceWarning(CORNNWarning):
    """Training ended before the convergence test was met."""
