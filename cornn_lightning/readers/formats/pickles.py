"""Take the plain data out of a pickle without importing or calling anything that it names.

NumPy pickles dictionaries and ragged arrays, such as Suite2p's ``ops.npy``. Here every class or function
in the pickle is replaced by a record of its arguments, and arrays are rebuilt from those records.
Where another library does the unpickling, `only_plain_pickles` stops it before it imports anything else.
"""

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
from cornn_lightning.readers.contents import Grid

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


class _Record:
    """Stands in for any object: it only remembers what it was given."""

    name = ""
    arguments: tuple[Any, ...] = ()
    state: Any = None

    def __init__(self, *arguments: Any) -> None:
        self.arguments = arguments

    def __setstate__(self, state: Any) -> None:
        self.state = state

    def __setitem__(self, key: Any, value: Any) -> None:
        self.__dict__.setdefault("entries", {})[key] = value

    def append(self, value: Any) -> None:
        self[len(self.__dict__.get("entries", ()))] = value


class _InertUnpickler(pickle.Unpickler):
    def find_class(self, module: str, name: str) -> type:
        return type("Record", (_Record,), {"name": f"{module.partition('.')[0]}.{name}"})


def load_plain(file: IO[bytes]) -> Any:
    """Return dictionaries, lists, strings, numbers and arrays. Any other object becomes None."""
    return _plain(_InertUnpickler(file, encoding="latin1").load(), {})


def _plain(value: Any, done: dict[int, Any]) -> Any:
    if isinstance(value, str | int | float):
        return value
    if id(value) not in done:
        done[id(value)] = None  # what an object that contains itself finds there
        done[id(value)] = _converted(value, done)
    return done[id(value)]


def _converted(value: Any, done: dict[int, Any]) -> Any:
    if isinstance(value, dict):
        return {str(_plain(key, done)): _plain(item, done) for key, item in value.items()}
    if isinstance(value, list | tuple):
        items = [_plain(item, done) for item in value]
        is_numeric = items and all(isinstance(item, int | float) for item in items)
        return np.array(items) if is_numeric else items
    if not isinstance(value, _Record):
        return None
    if value.name == "numpy.scalar" and len(value.arguments) == 2:
        scalar = _numbers(*value.arguments)
        return None if scalar is None else scalar.item()
    if value.name == "numpy._reconstruct" and isinstance(value.state, tuple) and len(value.state) == 5:
        _, shape, dtype, is_fortran, data = value.state
        if isinstance(data, list):
            return _objects(data, shape, done)
        array = _numbers(dtype, data)
        return None if array is None else array.reshape(shape, order="F" if is_fortran else "C")
    return _plain(value.__dict__.get("entries"), done)


def _objects(items: list[Any], shape: tuple[int, ...], done: dict[int, Any]) -> Any:
    plain = _plain(items, done)
    if not shape:
        return _plain(items[0], done)
    if isinstance(plain, np.ndarray):
        return plain.reshape(shape)
    shape = tuple(length for length in shape if length > 1) or shape
    return Grid(plain, shape[-1]) if sum(length > 1 for length in shape) > 1 else plain


def _numbers(dtype: Any, data: Any) -> np.ndarray | None:
    if isinstance(data, _Record) and data.name == "_codecs.encode":
        data = data.arguments[0]
    if isinstance(data, str):
        data = data.encode("latin1")
    if not isinstance(dtype, _Record) or dtype.name != "numpy.dtype" or not isinstance(data, bytes):
        return None
    code, byte_order = dtype.arguments[0], dtype.state[1]
    if code[0] not in "biufUS" or code[1:] == "0":
        return None
    return np.frombuffer(data, np.dtype(code).newbyteorder(byte_order))
