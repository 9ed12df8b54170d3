"""HDF5 files, plain or netCDF, as a tree whose large arrays stay on disk."""

from contextlib import suppress
from importlib import import_module
from pathlib import Path
from typing import Any

import numpy as np

from cornn_lightning.errors import InputError, MissingExtraError
from cornn_lightning.readers.contents import attributes
from cornn_lightning.readers.formats import xarrays
from cornn_lightning.readers.lazy import StoredArray
from cornn_lightning.readers.limits import check_memory
from cornn_lightning.readers.request import require

# Smaller vectors are loaded at once, which saves opening the file again for each.
_SMALL = 4096


def open_file(path: Path) -> Any:
    h5py = require("h5py", "hdf5", "HDF5, NWB and MATLAB v7.3 files")
    with suppress(ImportError):
        import_module("hdf5plugin")  # which registers its filters
    try:
        return h5py.File(path, "r")
    except BlockingIOError as error:
        raise InputError(f"{path} is open for writing in another program. Close it there.") from error


class Hdf5Array(StoredArray):
    """A dataset. MATLAB stores its axes in reverse, which ``is_reversed`` undoes."""

    def __init__(self, dataset: Any, is_reversed: bool = False) -> None:
        # A dataset behind an external link lives in another file than its group.
        super().__init__(Path(dataset.file.filename), dataset.shape[:: -1 if is_reversed else 1], dataset.dtype)
        self.name, self.is_reversed = dataset.name, is_reversed
        if dataset.id.get_create_plist().get_nfilters():
            self.chunks = dataset.chunks[::-1] if is_reversed else dataset.chunks

    def _read(self, index: tuple[Any, ...]) -> np.ndarray:
        with open_file(self.path) as file:
            return _values(file[self.name], index[::-1]).T if self.is_reversed else _values(file[self.name], index)


def _values(dataset: Any, index: tuple[Any, ...]) -> np.ndarray:
    try:
        return np.asarray(dataset[index])
    except OSError as error:
        settings = dataset.id.get_create_plist()
        if all(settings.get_filter(at)[0] < 256 for at in range(settings.get_nfilters())):
            raise
        raise MissingExtraError(
            f"{dataset.name} is compressed with an HDF5 plug-in, which is missing or failed. "
            "For Zstd, Blosc, LZ4 and most others, run: pip install hdf5plugin"
        ) from error


def is_group(node: Any) -> bool:
    return hasattr(node, "keys")


def text_of(value: Any) -> str:
    return value.decode(errors="replace") if isinstance(value, bytes) else str(value)


def load_dataset(dataset: Any) -> np.ndarray:
    check_memory(dataset.shape, dataset.dtype.itemsize, f"The dataset {dataset.name}")
    return _values(dataset, ()) if hasattr(dataset, "id") else np.asarray(dataset[()])


def ragged(table: Any, name: str) -> list[np.ndarray]:
    """Return the cells of a column of NWB that has any number of values in each row."""
    return np.split(load_dataset(table[name]), load_dataset(table[f"{name}_index"]).astype(np.int64)[:-1])


def groups(group: Any, above: str = "") -> dict[str, Any]:
    """Collect groups without following soft links, which only repeat them, or entering NWB's schema.

    Paths are those of this file: a group that is linked in from another has its own name there.
    """
    found: dict[str, Any] = {}
    for name in group:
        is_soft_link = type(group.get(name, getlink=True)).__name__ == "SoftLink"
        node = None if is_soft_link or name == "specifications" else group.get(name)
        if is_group(node) and above.count("/") < 12:
            found |= {above + name: node} | groups(node, f"{above}{name}/")
    return found


def load(path: Path) -> dict[str, Any]:
    with open_file(path) as file:
        nodes = filter(None, [file, *file.values()])
        is_netcdf = any({"_NCProperties", "_Netcdf4Dimid"} & {*node.attrs} for node in nodes)
        return _netcdf_group(file, path) if is_netcdf else _group(file)


def _netcdf_group(group: Any, path: Path) -> dict[str, Any]:
    require("h5netcdf", "xarray", "netCDF files")
    inner = {name: _netcdf_group(node, path) for name, node in group.items() if is_group(node)}
    return xarrays.load(path, engine="h5netcdf", group=group.name, phony_dims="sort") | inner


def _attributes(node: Any, owner: str = "") -> dict[str, Any]:
    """Only the plain ones are loaded: h5py cannot read every type."""
    small = {name: own for name in node.attrs if (own := node.attrs.get_id(name)).shape in ((), (1,), (1, 1))}
    plain = [name for name in small if small[name].dtype.kind in "iuf" or name.lower() in ("unit", "units")]
    return attributes({name: node.attrs[name] for name in plain}, owner)


def _group(group: Any, ancestors: tuple[Any, ...] = ()) -> dict[str, Any]:
    tree = _attributes(group)
    for name in group:
        node = group.get(name)  # None behind a broken link
        if node is None or node.id in ancestors:
            continue
        if is_group(node):
            tree[name] = _group(node, (*ancestors, group.id))
        elif getattr(node, "shape", None) is not None:
            axes = tuple(map(text_of, node.attrs.get("DIMENSION_LABELS", ())))
            tree |= {name: _dataset(node), f"{name}@axes": axes} | _attributes(node, name)
    return tree


def _dataset(dataset: Any) -> Any:
    if dataset.dtype.kind in "biufc":
        is_matrix = sum(length > 1 for length in dataset.shape) > 1
        return Hdf5Array(dataset) if is_matrix or dataset.size > _SMALL else load_dataset(dataset)
    values = load_dataset(dataset)
    if values.dtype.names:
        return values
    items = values.ravel().tolist()
    if all(isinstance(item, bytes | str) for item in items):
        return text_of(items[0]) if values.ndim == 0 else np.array([text_of(item) for item in items])
    return items if all(isinstance(item, np.ndarray) for item in items) else None
