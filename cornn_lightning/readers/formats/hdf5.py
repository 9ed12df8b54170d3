"""Plain HDF5 files, as a tree whose large arrays stay on disk."""

from contextlib import suppress
from importlib import import_module
from pathlib import Path
from typing import Any

import numpy as np

from cornn_lightning.errors import InputError, MissingExtraError
from cornn_lightning.readers.lazy import StoredArray
from cornn_lightning.readers.limits import check_memory
from cornn_lightning.readers.request import require

# Smaller vectors are loaded at once, which saves opening the file again for each.
_SMALL = 4096


def open_file(path: Path) -> Any:
    h5py = require("h5py", "hdf5", "HDF5, NWB and MATLAB v7.3 files")
    try:
        return h5py.File(path, "r")
    except BlockingIOError as error:
        raise InputError(f"{path} is open for writing in another program. Close it there.") from error


class Hdf5Array(StoredArray):
    """A dataset. MATLAB stores its axes in reverse, which ``is_reversed`` undoes."""

    def __init__(self, path: Path, dataset: Any, is_reversed: bool = False) -> None:
        super().__init__(path, dataset.shape[::-1] if is_reversed else dataset.shape, dataset.dtype)
        # A dataset behind an external link lives in another file than its group.
        self.path = Path(dataset.file.filename).resolve()
        self.name, self.is_reversed = dataset.name, is_reversed
        if dataset.id.get_create_plist().get_nfilters():
            self.chunks = dataset.chunks[::-1] if is_reversed else dataset.chunks

    def _read(self, index: tuple[Any, ...]) -> np.ndarray:
        with open_file(self.path) as file:
            _check_filters(dataset := file[self.name])
            return dataset[index[::-1]].T if self.is_reversed else dataset[index]


def _check_filters(dataset: Any) -> None:
    """Refuse a dataset whose compression is a plug-in that is not installed."""
    settings, filters = dataset.id.get_create_plist(), import_module("h5py.h5z")
    for code, _, _, name in (settings.get_filter(index) for index in range(settings.get_nfilters())):
        if not filters.filter_avail(code):
            with suppress(ImportError):
                import_module("hdf5plugin")
        if not filters.filter_avail(code):
            raise MissingExtraError(
                f"{dataset.name} is compressed with the HDF5 filter {code} ({text_of(name)[:30] or 'unnamed'}), "
                f"which is not installed. For Zstd, Blosc, LZ4 and most others, run: pip install hdf5plugin"
            )


def stored(dataset: Any) -> StoredArray:
    """Return a dataset of an HDF5 file or of a Zarr store as an array that stays on disk."""
    return dataset.stored() if hasattr(dataset, "stored") else Hdf5Array(Path(dataset.file.filename), dataset)


def is_group(node: Any) -> bool:
    return hasattr(node, "keys")


def text_of(value: Any) -> str:
    return value.decode(errors="replace") if isinstance(value, bytes) else str(value)


def load_dataset(dataset: Any) -> np.ndarray:
    check_memory(dataset.shape, dataset.dtype.itemsize, f"The dataset {dataset.name}")
    if hasattr(dataset, "id"):
        _check_filters(dataset)
    return np.asarray(dataset[()])


def load(path: Path) -> dict[str, Any]:
    with open_file(path) as file:
        return _group(file, path, ancestors=())


def _attributes(node: Any) -> dict[str, Any]:
    """Return the attributes that may state a rate or a unit."""
    values: dict[str, Any] = {}
    for name in node.attrs:
        stored = node.attrs.get_id(name)
        if stored.shape in ((), (1,), (1, 1)) and stored.dtype.kind in "iuf":
            values[name] = np.asarray(node.attrs[name])
        elif stored.shape == () and name.lower() in ("unit", "units"):
            values["unit"] = text_of(node.attrs[name])
    return values


def _group(group: Any, path: Path, ancestors: tuple[Any, ...]) -> dict[str, Any]:
    """Attributes appear as ``@name`` in their group, or as ``dataset@name`` beside their dataset."""
    tree = {f"@{name}": value for name, value in _attributes(group).items()}
    for name in group:
        node = group.get(name)  # None behind a broken link
        if node is None or node.id in ancestors:
            continue
        if is_group(node):
            tree[name] = _group(node, path, (*ancestors, group.id))
        elif getattr(node, "shape", None) is not None:
            tree[name] = _dataset(node, path)
            tree.update({f"{name}@{key}": value for key, value in _attributes(node).items()})
    return tree


def _dataset(dataset: Any, path: Path) -> Any:
    if dataset.dtype.kind in "biufc":
        is_matrix = sum(length > 1 for length in dataset.shape) > 1
        return Hdf5Array(path, dataset) if is_matrix or dataset.size > _SMALL else load_dataset(dataset)
    values = load_dataset(dataset)
    if values.dtype.names:
        return {name: values[name] for name in values.dtype.names}
    items = values.ravel().tolist()
    if all(isinstance(item, bytes | str) for item in items):
        return text_of(items[0]) if values.ndim == 0 else np.array([text_of(item) for item in items])
    return items if all(isinstance(item, np.ndarray) for item in items) else None
