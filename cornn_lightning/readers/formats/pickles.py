"""Take the plain data out of a pickle without importing or calling anything that it names.

NumPy pickles dictionaries and ragged arrays, such as Suite2p's ``ops.npy``. `load_plain` gives those stand-ins.
Where another library does the unpickling, `only_plain_pickles` stops it before it imports anything else.
"""

import math
import pickle
import re
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from functools import cache
from typing import IO, Any

import numpy as np

from cornn_lightning.errors import InputError

_PLAIN = re.compile(
    r"numpy(\._?core\.multiarray)? (_reconstruct|scalar|ndarray|dtype)|numpy\._?core\.numeric _frombuffer"
    r"|_codecs encode|datetime time(zone|delta)|pandas\._libs\.tslibs\.offsets (Nano|Micro|Milli|Second|Minute)"
)
_refused: ContextVar[list[str] | None] = ContextVar("refused", default=None)


@cache
def _watch_unpicklers() -> None:
    """Python announces each name that any unpickler is about to import, and a hook that raises prevents it."""

    def hook(event: str, arguments: tuple[Any, ...]) -> None:
        if event == "pickle.find_class" and (refused := _refused.get()) is not None:  # noqa: SIM102
            if not _PLAIN.fullmatch(" ".join(arguments)):
                refused.append(".".join(arguments))
                raise pickle.UnpicklingError("not plain data")

    sys.addaudithook(hook)


@contextmanager
def only_plain_pickles() -> Iterator[None]:
    """Let pickles hold only arrays, numbers and text. The refusal stands even if a library swallows the error."""
    _watch_unpicklers()
    token = _refused.set(refused := list[str]())
    try:
        yield
    finally:
        _refused.reset(token)
        if refused:
            raise InputError(
                f"It holds a pickle of {refused[0]}, which can run code when loaded. If you trust the file, "
                "open it with its own library and give the object to cornn.read."
            )


class _Inert(dict[Any, Any]):
    """Stands in for any class or function. It keeps the items of a mapping or a list, and nothing else."""

    def __init__(self, *arguments: Any) -> None:
        self.arguments, self.state = arguments, None

    def __setstate__(self, state: Any) -> None:
        self.state = state

    def append(self, value: Any) -> None:
        self[len(self)] = value


def _dtype(inert: Any) -> np.dtype:
    """Made anew from its code and byte order: a pickled one could have NumPy take raw bytes for pointers."""
    return np.dtype(inert.arguments[0]).newbyteorder(inert.state[1])


class _Array(np.ndarray):
    def __setstate__(self, state: Any, /) -> None:
        _, shape, inert, is_fortran, data = state
        if (dtype := _dtype(inert)).kind in "biufUS" or (dtype.kind == "O" and len(data) == math.prod(shape)):
            super().__setstate__((1, shape, dtype, is_fortran, data))


def _scalar(inert: Any, data: Any) -> Any:
    raw = data.encode("latin1") if isinstance(data, str) else data
    return np.frombuffer(raw, _dtype(inert)).item() if raw and _dtype(inert).kind in "biufUS" else None


class _Unpickler(pickle.Unpickler):
    def find_class(self, module: str, name: str) -> Any:
        """Each is made anew, since a pickle can set attributes on what it is given."""
        return {
            "numpy._reconstruct": lambda *_: _Array(0),
            "numpy.scalar": lambda *arguments: _scalar(*arguments),
            "_codecs.encode": lambda text, _: text.encode("latin1"),
        }.get(f"{module.partition('.')[0]}.{name}") or type(name, (_Inert,), {})


def load_plain(file: IO[bytes]) -> Any:
    """Return dictionaries, lists, strings, numbers and arrays. Any other object is an empty dictionary."""
    array = np.asarray(_Unpickler(file, encoding="latin1").load())
    return array.tolist() if array.ndim < 2 else array
