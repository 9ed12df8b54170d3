"""Whom each row of an NWB interval table stimulated, and how strongly.

A column may hold ids, point at rows of the ROIs or the units, or, as in the extension ``ndx-patterned-ogen``,
refer to a group of targets that does.
"""

from functools import cache
from typing import Any

import numpy as np

from cornn_lightning.readers.contents import Row
from cornn_lightning.readers.formats.hdf5 import load_dataset, ragged
from cornn_lightning.readers.formats.zarr_stores import referred
from cornn_lightning.readers.names import names_a
from cornn_lightning.readers.request import Request


def light_columns(table: Any, request: Request) -> dict[str, list[Any]]:
    """The columns with the targets and the strengths. A cell may have a value for each target."""
    if (targets := table.get("targets")) is not None and (groups := _groups(targets)):
        return _patterned(table, groups, request)
    columns = {}
    for name in (name for name in table if names_a("stimulated,strength", name) and not name.endswith("_index")):
        if getattr(column := table[name], "ndim", 0) not in (1, 2) or column.dtype.names:
            continue
        cells = _cells(table, name)
        if len(cells) == len(table["start_time"]):
            columns[name] = [_pointed_at(column, cell) for cell in cells] if "table" in column.attrs else cells
    return columns


def _cells(table: Any, name: str) -> list[Any]:
    return ragged(table, name) if f"{name}_index" in table else list(load_dataset(table[name]))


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


def _patterned(table: Any, groups: list[str], request: Request) -> dict[str, list[Any]]:
    """The strength is the mean power: the power, times the share of the time that the pulses are on."""

    @cache
    def lit(path: str) -> list[Row]:
        # The targets are where the light was aimed, and may be a segmentation of their own, without traces.
        group = table.file[path]
        region = group["segmented_rois" if "segmented_rois" in group else "targeted_rois"]
        return _pointed_at(region, load_dataset(region))

    def setting(name: str) -> list[Any]:
        found = next((column for column in (f"{name}_per_roi", name) if column in table), None)
        return [np.nan] * len(groups) if found is None else _cells(table, found)

    targets, strengths = [lit(path) for path in groups], []
    for own, power, frequency, width in zip(
        targets, *map(setting, ("power", "frequency", "pulse_width")), strict=True
    ):
        duty = np.multiply(frequency, width)
        strength = np.ravel(power * np.where(duty > 0, np.minimum(duty, 1), 1))
        if len(strength) != len(own):
            if np.ptp(strength):
                request.assume(
                    "Some targets' powers cannot be paired with the segmented ROIs, which got their mean."
                )
            strength = strength.mean()
        strengths.append(strength)
    return {"targets": targets, "power": strengths}
