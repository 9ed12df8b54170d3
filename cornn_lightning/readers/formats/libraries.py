"""The files that pandas, pynapple and SpikeInterface save, opened by the library that saved them.

Each of them unpickles what it finds, so none sees a file except through `only_plain_pickles`.
"""

import re
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from cornn_lightning.readers.contents import Contents
from cornn_lightning.readers.formats import hdf5, objects, zarr_stores
from cornn_lightning.readers.formats.pickles import only_plain_pickles
from cornn_lightning.readers.names import matching
from cornn_lightning.readers.request import Request, require


def saved_object(path: Path, tree: dict[str, Any]) -> Any:
    """Return the object that an .npz file with these arrays holds, or None if it is no library's."""
    if {"unit_ids", "num_segment", "sampling_frequency", "spike_indexes_seg0"} <= tree.keys():
        return _sorting("NpzSortingExtractor", path)
    if {"type", "start", "end"} <= tree.keys() and re.fullmatch(r"\['(Ts\w*|IntervalSet)'\]", str(tree["type"])):
        pynapple = require("pynapple.io.interface_npz", "pynapple", "pynapple's files")
        # Checked beforehand, because numba unpickles its own cache while pynapple builds the object.
        with only_plain_pickles(), np.load(path, allow_pickle=True) as arrays:
            dict(arrays)
        return pynapple.NPZFile(path).load()
    return None


def saved_sorting(folder: Path) -> Any:
    """Return the sorting that SpikeInterface saved in a folder, alone or within an analyzer; else None."""
    for path in (folder, folder / "sorting"):
        if (path / "numpysorting_info.json").is_file():
            return _sorting("NumpyFolderSorting", path)
        if (path / "sorting_cached.npz").is_file() and (path / "npz.json").is_file():
            return _sorting("NpzFolderSorting", path)
        if zarr_stores.is_store(path / "spikes/segment_slices"):
            return _sorting("ZarrSortingExtractor", path, ".zarrextractors")
    return None


def _sorting(kind: str, path: Path, module: str = "") -> Any:
    # Not spikeinterface.load, which imports whichever class the file names.
    reader = getattr(require(f"spikeinterface.core{module}", "spikeinterface", "SpikeInterface's files"), kind)
    with only_plain_pickles():
        return reader(path.resolve())


def pandas_frames(path: Path, request: Request) -> Contents | None:
    """Return the tables that ``to_hdf`` wrote; None if there are none, or if other arrays may be meant."""
    with hdf5.open_file(path) as file:
        # PyTables keeps its categories and indices in groups of their own.
        groups = {name: own for name, own in hdf5.groups(file).items() if not re.search("/meta/|/_i_", name)}
        names = [name for name, group in groups.items() if "pandas_type" in group.attrs]
        others = (group for name, group in {"": file, **groups}.items() if name not in names)
        has_arrays = names and any(getattr(node, "ndim", 0) > 1 for group in others for node in group.values())
    keys = [re.sub(r"/block[\d*]+_values$", "", key) for key in request.keys]
    if not names or (has_arrays and not any(matching(key, names) for key in keys)):
        return None
    request.key = request.key if keys == request.keys else keys
    request.found |= {name: f"the table {name!r}" for name in names}
    if len(names) == 1:
        contents = objects.from_frame(_frame(path, names[0]), request, names[0])
        request.use(*names)
        return contents
    frames: dict[str, Any] = {name: partial(_frame, path, name) for name in names}
    tables: dict[str, Any] = {name: lambda at=name: objects.as_table(frames[at](), request) for name in names}
    return Contents(tables=tables, extras=frames)


def _frame(path: Path, name: str) -> pd.DataFrame:
    with hdf5.open_file(path) as file:
        if "CLASS" not in (group := file[name]).attrs:
            # Other programs copy the blocks, without PyTables' attributes, which pandas needs.
            blocks = [
                pd.DataFrame(group[block][()], group["axis1"][()], group[block.replace("values", "items")][()])
                for block in group
                if block.endswith("_values")
            ]
            return pd.concat(blocks, axis=1)[group["axis0"][()]].rename(columns=hdf5.text_of)
    require("tables", "pytables", "pandas' HDF5 files")
    with only_plain_pickles():
        return pd.DataFrame(pd.read_hdf(path, name))
