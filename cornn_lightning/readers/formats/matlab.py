"""MATLAB files as a tree: structs become dictionaries, and cell and struct arrays lists or arrays of objects."""

import warnings
from pathlib import Path
from typing import Any

import numpy as np

from cornn_lightning.readers.formats import hdf5
from cornn_lightning.readers.limits import check_memory
from cornn_lightning.readers.request import Request

_LARGEST_LOADED_AT_ONCE = 1 << 16


def load(path: Path, request: Request) -> dict[str, Any]:
    from scipy.io import matlab

    with path.open("rb") as file:
        if matlab.matfile_version(file)[0] == 2:
            with hdf5.open_file(path) as root:
                tree = {name: _from_hdf5(root[name]) for name in root if not name.startswith("#")}
        else:
            check_memory([path.stat().st_size], 1, "Loading the file", "Save it with MATLAB's -v7.3 option.")
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")  # about the names of objects, which are reported below
                variables = matlab.loadmat(file, simplify_cells=True)
            tree = {name: value for name, value in variables.items() if name[:2] != "__"}
    if any(value is None or isinstance(value, matlab.MatlabOpaque) for value in tree.values()):
        request.assume(
            "The file holds MATLAB objects, such as tables or strings, that only MATLAB can open. "
            "If the activity is one of them, convert it with table2array or writetable."
        )
    return tree


def _elements(items: list[Any], shape: tuple[int, ...]) -> Any:
    """Items in MATLAB's order, down the columns. A cell array of one element is that element."""
    cells = np.fromiter(items, object, len(items)).reshape(shape, order="F").squeeze()
    return cells.tolist() if cells.ndim < 2 else cells


def _from_hdf5(node: Any) -> Any:
    """Follow version 7.3's conventions. No library leaves its large matrices on disk, as is done here."""
    kind = hdf5.text_of(node.attrs.get("MATLAB_class", ""))
    if "MATLAB_object_decode" in node.attrs:
        return None  # a table, string or other object, whose storage is not documented
    if hdf5.is_group(node):
        return _sparse(node) if "MATLAB_sparse" in node.attrs else _struct(node)
    if node.attrs.get("MATLAB_empty", 0):
        return "" if kind == "char" else np.empty((0, 0))
    if node.dtype == object:
        return _elements(_referenced(node), node.shape[::-1])
    if kind == "char":
        letters = np.atleast_2d(node[()]).swapaxes(-1, -2)
        rows = ["".join(map(chr, row)) for row in letters.reshape(-1, letters.shape[-1])]
        return rows[0] if len(rows) == 1 else np.array(rows)
    if node.size > _LARGEST_LOADED_AT_ONCE:
        return hdf5.Hdf5Array(node, is_reversed=True)
    return np.asarray(node[()]).T


def _referenced(dataset: Any) -> list[Any]:
    file = dataset.file
    return [_from_hdf5(file[reference]) for reference in hdf5.load_dataset(dataset).ravel()]


def _struct(group: Any) -> Any:
    fields = dict(group.items())
    # The fields of a struct array are references without a class, one per element.
    is_array = fields and all(
        not hdf5.is_group(field) and field.dtype == object and "MATLAB_class" not in field.attrs
        for field in fields.values()
    )
    if not is_array:
        return {name: _from_hdf5(field) for name, field in fields.items()}
    columns = [_referenced(field) for field in fields.values()]
    structs = [dict(zip(fields, values, strict=True)) for values in zip(*columns, strict=True)]
    return _elements(structs, next(iter(fields.values())).shape[::-1])


def _sparse(group: Any) -> Any:
    from scipy.sparse import csc_array

    starts = hdf5.load_dataset(group["jc"]).astype(np.int64)
    shape = (int(group.attrs["MATLAB_sparse"]), len(starts) - 1)
    values, rows = (hdf5.load_dataset(group[name]) if name in group else np.empty(0) for name in ("data", "ir"))
    matrix = csc_array((values, rows.astype(np.int64), starts), shape=shape)
    matrix.check_format(full_check=True)
    return matrix
