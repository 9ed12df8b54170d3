""".npy and .npz files."""

import math
import zipfile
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

    def __init__(self, path: Path, shape: tuple[int, ...], dtype: np.dtype, is_fortran: bool, offset: int) -> None:
        super().__init__(path, shape, dtype)
        self.is_fortran, self.offset = is_fortran, offset

    def _read(self, index: tuple[Any, ...]) -> np.ndarray:
        if self.is_fortran:
            return self._read_rows(self.shape[::-1], index[::-1]).T
        return self._read_rows(self.shape, index)

    def _read_rows(self, shape: tuple[int, ...], index: tuple[Any, ...]) -> np.ndarray:
        rows, row_bytes = range(shape[0])[index[0]], math.prod(shape[1:]) * self.dtype.itemsize
        step, parts = max(1, _MAPPED_BYTES // row_bytes), []
        with self.path.open("rb") as file:
            for first in rows[::step]:
                part_shape = (min(step, rows.stop - first), *shape[1:])
                mapped = np.memmap(file, self.dtype, "r", self.offset + first * row_bytes, part_shape)
                parts.append(np.array(mapped[:, *index[1:]]))
        return parts[0] if len(parts) == 1 else np.concatenate(parts)


def _header(file: IO[bytes], n_bytes: int, name: str) -> tuple[tuple[int, ...], np.dtype, bool]:
    is_first_version = npy_format.read_magic(file) == (1, 0)
    read_header = npy_format.read_array_header_1_0 if is_first_version else npy_format.read_array_header_2_0
    shape, is_fortran, dtype = read_header(file)
    needed = math.prod(shape) * dtype.itemsize
    if not dtype.hasobject and needed > n_bytes - file.tell():
        raise InputError(
            f"{name} is cut short: an array of shape {shape} takes {needed:,} bytes, and only "
            f"{n_bytes - file.tell():,} are there. Copy or export it again."
        )
    return shape, dtype, is_fortran


def load_npy(path: Path) -> Any:
    """Return a stored array, or the plain data of a pickled one."""
    with path.open("rb") as file:
        if file.read(6) != npy_format.MAGIC_PREFIX:
            raise InputError(f"{path} is empty or not a .npy file. Copy or export it again.")
        file.seek(0)
        shape, dtype, is_fortran = _header(file, path.stat().st_size, path.name)
        if dtype.hasobject:
            return load_plain(file)
        return NpyArray(path, shape, dtype, is_fortran, file.tell()) if shape and all(shape) else np.load(path)


def load_npy_tree(path: Path) -> dict[str, Any]:
    content = load_npy(path)
    return content if isinstance(content, dict) else {path.stem: content}


def load_npz(path: Path) -> dict[str, Any]:
    tree = {}
    with zipfile.ZipFile(path) as archive:
        members = archive.infolist()
        check_memory([sum(member.file_size for member in members)], 1, "Unpacking the arrays")
        for member in members:
            with archive.open(member) as file:
                if _header(file, member.file_size, member.filename)[1].hasobject:
                    content = load_plain(file)
                else:
                    file.seek(0)
                    content = npy_format.read_array(file, allow_pickle=False)
            tree[member.filename.removesuffix(".npy")] = content
    if {"format", "shape", "data"} <= tree.keys() and ("indptr" in tree or "row" in tree):
        from scipy import sparse

        return {path.stem: sparse.load_npz(path)}
    return tree
