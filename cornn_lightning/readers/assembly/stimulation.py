"""What was stimulated: the strength, the targets and the pulses of something timed, as ``(frames, neurons)``."""

from typing import Any

import numpy as np
import pandas as pd
from scipy.sparse import csr_array

from cornn_lightning.data.recording import as_floats, checked_stimulation, plain_id
from cornn_lightning.errors import InputError
from cornn_lightning.readers.assembly.companions import given
from cornn_lightning.readers.assembly.forms import (
    as_table,
    column_for,
    flags_of,
    on_a_clock,
    seconds_of,
    without_counters,
)
from cornn_lightning.readers.assembly.frames import Frames, counting, meetings, to_frames
from cornn_lightning.readers.contents import Population, Row, Timed
from cornn_lightning.readers.limits import check_memory
from cornn_lightning.readers.names import names_a, time_unit_in
from cornn_lightning.readers.request import Request, listing, option

_NAME = option("stimulation")


def stimulation_of(source: Population, all_ids: list[Any], frames: Frames, request: Request) -> np.ndarray | None:
    """Return a row per frame and a column per kept neuron. ``all_ids`` include those that were left out."""
    if request.stimulation is None:
        return None
    value, *others = given("stimulation", source, request)
    if others:
        raise InputError(f"{_NAME} takes one name or file; got {listing(request.stimulation)}.")
    timed, chosen = on_a_clock(value := as_table(value), "stimulation", source, frames, request)
    place, edges = {str(name): column for column, name in enumerate(all_ids)}, frames.edges(timed.clock)
    if timed.kind in ("samples", "steps"):
        table = without_counters(timed.columns) if chosen is None else timed.columns[[chosen]]
        light = to_frames(timed, as_floats(_NAME, table.fillna(0) if timed.clock == "trials" else table), edges)
        is_labelled = hasattr(value, "columns") and not isinstance(value, Timed)
        known = [name for name in table if is_labelled and str(plain_id(name)) in place]
        if len(known) == table.shape[1] or any(isinstance(name, str) for name in known):
            named, light = light, np.zeros((len(edges), len(place)), light.dtype)
            light[:, _columns(table.columns, place)] = named
    elif timed.columns.empty:
        light = to_frames(timed, None, edges)
    else:
        targets = _targets(timed.columns, place, source.rows or [], request)
        doses = _doses(timed, chosen, targets or [np.zeros(1, int)] * len(timed.starts), request)
        lit = doses["row"].to_numpy()[meetings(doses["start"].to_numpy(), doses["stop"].to_numpy(), edges)[1]]
        if n_outside := doses["row"].nunique() - len(set(lit)):
            request.assume(
                f"{n_outside} of {len(timed.starts)} stimulations lie outside the frames, and were left out."
            )
        trains = _repeated(doses, "train period", "trains", "train period")
        doses = _repeated(trains, "period", "pulses", "pulse width")
        places = np.arange(len(doses)), doses["neuron"]
        values = csr_array((doses["strength"], places), (len(doses), len(place) if targets else 1), np.float32)
        light = to_frames(Timed.between(doses[["start", "stop"]]), values, edges)
    if light.shape[1] == len(all_ids):
        light = light[:, [place[str(name)] for name in source.ids]]
    return checked_stimulation(light, len(edges), len(source.ids))


def _doses(timed: Timed, chosen: Any, targets: list[np.ndarray], request: Request) -> pd.DataFrame:
    """Return a row for each target that got light from each event, with its strength and the pulses' settings."""
    table, rows = timed.columns, np.repeat(np.arange(len(targets)), [len(own) for own in targets])
    doses = pd.DataFrame({"row": rows, "neuron": np.concatenate(targets)})
    doses[["start", "stop"]] = timed.edges[rows]
    strength = column_for(table, "strength") if chosen is None else chosen
    if strength is None:
        request.note(f"No column of {_NAME} is named as a strength, so that is 1. Choose one as TABLE:COLUMN.")
    doses["strength"] = 1.0 if strength is None else _for_each_target(table[strength], targets)
    for switch in (flags_of(table[name]) for name in table if names_a("switch", name)):
        doses["strength"] = doses["strength"] if switch is None else np.where(switch[rows], doses["strength"], 0)
    if n_unknown := doses["row"][doses["strength"].isna()].nunique():
        request.assume(f"{n_unknown} rows of {_NAME} have no {strength}, and were taken as no stimulation.")
    for role in ("pulse width", "pulse period", "pulse rate", "pulses", "train period", "trains"):
        name = column_for(table, role) if timed.kind == "intervals" and timed.clock == "seconds" else None
        unit = time_unit_in(str(column_for(table, "start"))) if role.endswith(("width", "period")) else None
        setting = np.nan if name is None else seconds_of(_for_each_target(table[name], targets), name, unit)
        doses[role] = np.where(setting > 0, setting, np.nan)
    doses = doses[(doses["strength"].fillna(0) != 0) & (doses["neuron"] >= 0)].copy()
    is_sound = np.isfinite(doses["start"] + doses["strength"])
    is_sound &= (doses["stop"] > doses["start"]) | (timed.kind == "events")
    if not is_sound.all():
        raise InputError(
            f"Event {doses['row'][~is_sound].iloc[0]} of {_NAME}, counted from 0, needs an onset, a duration "
            "above 0, and a finite strength. Mend or remove that row."
        )
    doses["period"] = doses["pulse period"].fillna(1 / doses["pulse rate"]).where(doses["pulse width"].notna())
    # Where a row lasts only as long as one of its pulses, their number says when it ends.
    is_first_pulse = np.isclose(doses["stop"] - doses["start"], doses["pulse width"])
    ends = doses["start"] + doses["pulses"] * doses["period"]
    doses["stop"] = ends.where(is_first_pulse).fillna(doses["stop"])
    return doses


def _for_each_target(column: pd.Series, targets: list[np.ndarray]) -> np.ndarray:
    try:
        cells = [np.broadcast_to(np.ravel(cell), len(own)) for cell, own in zip(column, targets, strict=True)]
        return np.concatenate(cells).astype(float)
    except (TypeError, ValueError) as error:
        raise InputError(
            f"{column.name} of {_NAME} needs a number in each row, or one for each target."
        ) from error


def _repeated(doses: pd.DataFrame, period: str, count: str, length: str) -> pd.DataFrame:
    """Split each row that has a period into parts of this length, up to their count if that is given."""
    room = np.ceil((doses["stop"] - doses["start"]) / doses[period] - 1e-9)
    counts = np.fmin(room, doses[count]).where(room.notna(), 1).clip(1).to_numpy()
    check_memory((int(counts.sum()), 3 * doses.shape[1]), 8, f"The pulses of {_NAME}")
    rows, numbers = counting(counts.astype(int))
    parts = doses.iloc[rows].reset_index(drop=True)
    parts["start"] += numbers * parts[period].fillna(0)
    parts["stop"] = np.fmin(parts["stop"], parts["start"] + np.minimum(parts[length], parts[period]))
    return parts


def _targets(table: pd.DataFrame, place: dict[str, int], rows: list[Row | None], request: Request) -> Any:
    """The columns of each row's neurons, with -1 for one that was not recorded. None if it names none."""
    column = column_for(table, "stimulated,neuron")
    cells = [] if column is None else [np.ravel(cell) for cell in table[column]]
    # A column such as "name" may as well be the protocol's.
    if not (names_a("stimulated", column) or any(str(name) in place for cell in cells for name in cell)):
        request.assume(
            "The stimulation names no neuron, so it was taken to reach all, each with a gain of its own."
        )
        return None
    if not (pointed := {row for cell in cells for row in cell if isinstance(row, Row)}):
        return [_columns(cell, place) for cell in cells]
    columns = {row: at for at, row in enumerate(rows)}
    if (unread := pointed - columns.keys()) == pointed:
        raise InputError(
            f"The targets of {_NAME} are rows of {listing(sorted({row.table for row in pointed}))}, and none of "
            f"them is among the neurons that were read. Choose their activity with {option('key')}, or give a "
            "table of onset, duration and neuron."
        )
    if unread:
        request.assume(
            f"{len(unread)} of the {len(pointed)} stimulated cells were not read; their light was left out."
        )
    return [np.array([columns.get(row, -1) for row in cell], int) for cell in cells]


def _columns(names: Any, place: dict[str, int]) -> np.ndarray:
    names = [str(plain_id(name)).strip() for name in names]
    if unknown := listing(name for name in names if name not in place):
        raise InputError(f"{_NAME} names the neurons {unknown}, but the ids are {listing(place)}. Use those ids.")
    return np.array([place[name] for name in names], int)
