""".npy and .npz files."""

import math
from pathlib import Path
from typing import IO, Any

import numpy as np
from numpy.lib import format as npy_format

from cornn_lightning.errors import InputError
from cornn_lightning.readers.formats.pickles import load_plain
from cornn_lightning.readers.lazy import StoredArray
from cornn_lightning.readers.limits import check_memory

_MAPPED_BYTES = 1 << 24


class NpyArray(StoredArray):
    """Maps a few rows at a time: a slice across all rows of one map would make the whole file resident."""

    def __init__(self, path: Path, mapped: np.memmap) -> None:
        super().__init__(path, mapped.shape, mapped.dtype)
        self.is_fortran, self.offset = np.isfortran(mapped), mapped.offset

    def _read(self, index: tuple[Any, ...]) -> np.ndarray:
        shape, index = (self.shape[::-1], index[::-1]) if self.is_fortran else (self.shape, index)
        rows, row_bytes = range(shape[0])[index[0]], math.prod(shape[1:]) * self.dtype.itemsize
        step, parts = max(1, _MAPPED_BYTES // row_bytes), []
        with self.path.open("rb") as file:
            for first in rows[::step]:
                part_shape = (min(step, rows.stop - first), *shape[1:])
                mapped = np.memmap(file, self.dtype, "r", self.offset + first * row_bytes, part_shape)
                parts.append(np.array(mapped[:, *index[1:]]))
        values = parts[0] if len(parts) == 1 else np.concatenate(parts)
        return values.T if self.is_fortran else values


def _is_pickled(file: IO[bytes]) -> bool:
    """Read the header, after which the pickle begins."""
    is_first_version = npy_format.read_magic(file) == (1, 0)
    read_header = npy_format.read_array_header_1_0 if is_first_version else npy_format.read_array_header_2_0
    return bool(read_header(file)[2].hasobject)


def load_npy(path: Path) -> Any:
    """Return a stored array, or the plain data of a pickled one."""
    try:
        with path.open("rb") as file:
            if _is_pickled(file):
                return load_plain(file)
        mapped = np.load(path, mmap_mode="r")
    except ValueError as error:
        raise InputError(f"{path} is cut short, or not a .npy file ({error}). Copy or export it again.") from error
    return NpyArray(path, mapped) if mapped.ndim and mapped.size else np.array(mapped)


def load_npz(path: Path) -> dict[str, Any]:
    tree = {}
    with np.load(path) as archive:
        check_memory([sum(member.file_size for member in archive.zip.infolist())], 1, "Unpacking the arrays")
        for name in archive:
            with archive.zip.open(f"{name}.npy") as file:
                tree[name] = load_plain(file) if _is_pickled(file) else archive[name]
    if {"format", "shape", "data"} <= tree.keys() and ("indptr" in tree or "row" in tree):
        from scipy import sparse

        return {path.stem: sparse.load_npz(path)}
    return tree
