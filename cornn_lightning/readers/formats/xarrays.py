"""xarray's objects, and the netCDF files and Zarr groups whose scale factors, fill values and times it decodes."""

from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from cornn_lightning.readers.contents import Contents, attributes
from cornn_lightning.readers.lazy import StoredArray
from cornn_lightning.readers.request import require


class DecodedArray(StoredArray):
    def __init__(self, path: Path, opener: Callable[[], Any], name: str, variable: Any) -> None:
        super().__init__(path, variable.shape, variable.dtype)
        self.opener, self.name = opener, name
        self.chunks = variable.encoding.get("chunks") or variable.encoding.get("chunksizes")

    def _read(self, index: tuple[Any, ...]) -> np.ndarray:
        with self.opener() as dataset:
            return np.array(dataset.variables[self.name][index])


def _open(path: Any, **options: Any) -> Any:
    xarray = require("xarray", "xarray", "netCDF files and xarray's Zarr stores")
    try:
        return xarray.open_dataset(path, decode_timedelta=True, **options)
    except ValueError:  # for units such as "seconds since the stimulus", which then stay an attribute
        return xarray.open_dataset(path, decode_times=False, decode_timedelta=False, **options)


def load(path: Path, store: Any = None, **options: Any) -> dict[str, Any]:
    """Return one group as a tree whose matrices stay on disk. The options are those of ``open_dataset``."""
    opener = partial(_open, store or path.resolve(), **options)
    with opener() as dataset:
        return _tree(dataset, partial(DecodedArray, path, opener))


def from_object(source: Any) -> Contents:
    if hasattr(source, "data_vars"):
        return Contents(tree=_tree(source))
    name = "the array" if source.name is None or source.name in source.coords else str(source.name)
    return Contents(tree=_tree(source.to_dataset(name=name)), usual=name, is_customary=True)


def _tree(dataset: Any, stored: Callable[[str, Any], StoredArray] | None = None) -> dict[str, Any]:
    """The names of a matrix's axes stand beside it as ``name@axes``. Dates count from the earliest of all."""
    tree = attributes(dataset.attrs)
    dates = [variable.min().values for variable in dataset.variables.values() if variable.dtype.kind == "M"]
    for name, variable in dataset.variables.items():
        tree |= attributes(variable.attrs, name) | {f"{name}@axes": tuple(map(str, variable.dims))}
        if variable.dtype.kind in "mM":
            elapsed = variable.values - min(dates) if variable.dtype.kind == "M" else variable.values
            tree |= {str(name): elapsed / np.timedelta64(1, "s"), f"{name}@unit": "s"}
        elif variable.dtype.kind in "OT":
            tree[str(name)] = np.reshape([str(word) for word in variable.values.flat], variable.shape)
        else:
            tree[str(name)] = stored(name, variable) if stored and variable.ndim > 1 else variable.values
    return tree
