"""NWB's tables of intervals and events, with all their columns.

A cell may hold several values, point at rows of the ROIs or the units, or, as in the extension
``ndx-patterned-ogen``, refer to a group of targets that does.
"""

from contextlib import suppress
from functools import cache
from typing import Any

import numpy as np

from cornn_lightning.readers.contents import Row, Timed
from cornn_lightning.readers.formats.hdf5 import load_dataset, ragged, text_of
from cornn_lightning.readers.formats.zarr_stores import referred
from cornn_lightning.readers.request import Request


def timed_table(table: Any, request: Request) -> Timed:
    starts = load_dataset(table["start_time" if "start_time" in table else "timestamp"])
    groups = _groups(table["targets"]) if "targets" in table else []
    names = [name for name in table if name != "id" and not (name.endswith("_index") and name[:-6] in table)]
    columns = {name: cells for name in names if len(cells := _cells(table, name)) == len(starts)}
    if groups:
        columns = _patterned(table, columns, groups, request)
    if "stop_time" in columns or "duration" in columns:
        stops = columns["stop_time"] if "stop_time" in columns else starts + columns["duration"]
        return Timed.between(np.column_stack([starts, stops]), columns)
    return Timed.at("events", starts, columns)


def _cells(table: Any, name: str) -> Any:
    column = table[name]
    if getattr(column, "ndim", 0) not in (1, 2) or column.dtype.names or f"{name}_index_index" in table:
        return []
    cells: Any = ragged(table, name) if f"{name}_index" in table else load_dataset(column)
    if "table" in column.attrs:
        return [_pointed_at(column, cell) for cell in cells]
    if column.dtype.kind not in "biuf":
        cells = [[text_of(word) for word in cell] if np.ndim(cell) else text_of(cell) for cell in cells]
        with suppress(ValueError, TypeError):  # numbers are written as text where some are "N/A"
            if "N/A" in cells:
                return np.array([np.nan if cell == "N/A" else float(cell) for cell in cells])
        return cells
    return cells if getattr(cells, "ndim", 0) == 1 else list(cells)


def _pointed_at(region: Any, indices: Any) -> list[Row]:
    table = region.file[region.attrs["table"]].name
    return [Row(table, int(index)) for index in np.ravel(indices)]


def _groups(column: Any) -> list[str]:
    """The path of each row's group of targets, if the column refers to such."""
    if column.dtype.kind not in "OT" or column.ndim != 1:
        return []
    try:
        paths = [column.file[referred(value)].name for value in load_dataset(column)]
        return paths if all("targeted_rois" in column.file[path] for path in set(paths)) else []
    except (KeyError, TypeError, ValueError):  # it holds names
        return []


def _patterned(table: Any, columns: dict[str, Any], groups: list[str], request: Request) -> dict[str, Any]:
    """The settings follow the targets, where the light was aimed. The traces are those of the segmented ROIs."""

    @cache
    def paired(path: str) -> tuple[list[Row], list[int]]:
        group = table.file[path]
        regions = [group["targeted_rois"], group.get("segmented_rois", group["targeted_rois"])]
        aimed, lit = keys = [_pointed_at(region, load_dataset(region)) for region in regions]
        tables = [table.file[region.attrs["table"]] for region in regions]
        ids = [next((own[name] for name in own if name.startswith("global_roi_id")), None) for own in tables]
        if not set(lit) <= set(aimed) and all(own is not None for own in ids):
            keys = [load_dataset(own)[load_dataset(at)].tolist() for own, at in zip(ids, regions, strict=True)]
        if len(aimed) == len(lit) and not set(keys[0]) & set(keys[1]):
            return lit, list(range(len(lit)))
        return lit, [keys[0].index(key) if key in keys[0] else -1 for key in keys[1]]

    pairs = [paired(path) for path in groups]
    columns["targets"] = [lit for lit, _ in pairs]
    for name in [name for name in columns if name.endswith("_per_roi")]:
        cells = list(zip(columns.pop(name), pairs, strict=True))
        if any(-1 in order and np.ptp(cell) for cell, (_, order) in cells):
            request.assume(f"Some segmented ROIs cannot be paired with a target, and got the mean of {name}.")
        columns[name.removesuffix("_per_roi")] = [np.r_[cell, np.mean(cell)][order] for cell, (_, order) in cells]
    return columns
