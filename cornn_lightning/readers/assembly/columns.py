"""What has a value for each trial: the rules that select trials, and their conditions."""

import operator
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd

from cornn_lightning.data.recording import NO_LABEL, as_floats, plain_label
from cornn_lightning.errors import InputError
from cornn_lightning.readers.assembly.companions import given, is_known_name, look_up
from cornn_lightning.readers.assembly.forms import flags_of, without_counters
from cornn_lightning.readers.assembly.frames import Frames
from cornn_lightning.readers.contents import Population, Timed
from cornn_lightning.readers.request import COMPARISON, Request, as_names, listing, option

_ORDERS = {"<": operator.lt, "<=": operator.le, ">": operator.gt, ">=": operator.ge}


def _cells(value: Any, role: str, picks: dict[int, Any], n_trials: int) -> np.ndarray:
    """Take a cell for each trial. ``picks`` says which, for each number of cells that is understood."""
    is_text_file = isinstance(value, pd.DataFrame) and 0 in value.columns and isinstance(value.iloc[0, 0], str)
    value = without_counters(value) if isinstance(value, pd.DataFrame) and value.shape[1] > 1 else value
    cells = np.atleast_1d(np.asarray(value, dtype=object).squeeze())
    if is_text_file and len(cells) != n_trials and len(cells) - 1 in picks:  # with a header
        cells = cells[1:]
    if len(cells) not in picks:
        raise InputError(
            f"{option(role)} has {len(cells)} values, but there are {n_trials} trials. Give one for each trial or "
            f"frame, or a name that 'cornn inspect' lists; and the trials, if need be, as {option('trial_times')}."
        )
    return cells[picks[len(cells)]]


def selected(population: Population, table: Timed, firsts: Any, stamps: Any, request: Request) -> np.ndarray:
    """Return a mask of the table's rows. ``firsts`` are the frames, of these ``stamps``, that stand for them."""
    is_kept = np.ones(n_trials := len(table.starts), bool)
    if request.select is None:
        return is_kept
    picks = ({} if stamps is None else {len(stamps): firsts}) | {n_trials: slice(None)}
    for rule in as_names(request.select):
        name, *comparison = COMPARISON.split(rule, maxsplit=1)
        cells = _cells(look_up(name, "select", population, request), "select", picks, n_trials)
        is_kept &= _compared(pd.Series(list(cells), dtype=object), request, name, *comparison)
    if not as_names(request.select):
        values = np.ravel(as_floats(option("select"), request.select))
        if np.isin(values, (0, 1)).all() and (len(values) > 2 or len(values) == n_trials):
            is_kept = _cells(values, "select", picks, n_trials).astype(bool)
        elif (is_kept := np.isin(np.arange(n_trials), values)).sum() < len(set(values)):
            raise InputError(f"{option('select')} takes a mask, or indices of the {n_trials} trials from 0.")
    if not is_kept.any():
        raise InputError(f"{option('select')} keeps none of the {n_trials} trials.")
    request.note(f"{is_kept.sum()} of the {n_trials} trials were selected.")
    return is_kept


def _compared(cells: pd.Series, request: Request, name: str, sign: str = "", wanted: str = "") -> np.ndarray:
    """Which cells meet a rule. Without a sign, they must be flags."""
    words = [word.strip("'\" ") for word in wanted.split(",")] if sign else ["true"]
    labels, flags, truths = cells.map(plain_label), flags_of(cells), flags_of(words)
    spellings, unmet = words, []
    with suppress(ValueError, TypeError):
        if sign in _ORDERS:
            # In single precision, so that a stored 0.1 is not above the 0.1 that was typed.
            return _ORDERS[sign](cells.to_numpy(np.float32), np.float32(wanted))
        spellings = [str(plain_label(float(word))) for word in words]
    if flags is not None and truths is not None and "nan" not in words:
        is_named = np.isin(flags, truths) & (cells.notna().to_numpy() | (not sign))
    else:
        is_named = labels.astype(str).isin(words + spellings).to_numpy()
        unmet = [pair[0] for pair in zip(words, spellings, strict=True) if not labels.astype(str).isin(pair).any()]
    if sign in _ORDERS or not (flags is not None or (sign and is_named.any()) or sign == "!=" or "nan" in words):
        raise InputError(
            f"{name} holds {listing(labels.unique())}. Say which of these to keep, as "
            f"{option('select', f'{name}={labels.iloc[0]}')}; numbers also take <, <=, > and >=."
        )
    if unmet and "nan" not in words:
        request.assume(f"No trial has {name}={listing(unmet)}. It holds {listing(labels.unique())}.")
    return ~is_named if sign == "!=" else is_named


def conditions(population: Population, table: Timed, frames: Frames, request: Request) -> list[Any] | None:
    """A label for each trial of the frames."""
    if request.conditions is None:
        return None
    names, parts = as_names(request.conditions), [request.conditions]
    are_names = len(set(names)) == len(names) and all(is_known_name(name, population) for name in names)
    if are_names or names == [str(request.conditions)]:  # other words are the labels themselves
        parts = given("conditions", population, request)
    starts, stops = np.array(frames.bounds).T
    # Of a label for each frame, the one at the event counts.
    lead = round(-request.window[0] / frames.dt) if request.window and frames.dt else 0
    picks = {len(frames.stamps): frames.numbers[np.clip(starts + lead, starts, stops - 1), 0]}
    picks |= {len(starts): np.arange(len(starts)), len(table.starts): frames.rows}
    columns = [_cells(part, "conditions", picks, len(table.starts)) for part in parts]
    labels = [plain_label([plain_label(cell) for cell in row]) for row in zip(*columns, strict=True)]
    if n_missing := sum(label in NO_LABEL for label in labels):
        request.assume(f"{n_missing} trials have no condition, and were labelled 'unlabelled'.")
    return ["unlabelled" if label in NO_LABEL else label for label in labels]
