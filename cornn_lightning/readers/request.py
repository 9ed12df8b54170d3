"""The options of one read, and the notes that the readers take along the way."""

import math
import os
import re
import shlex
from dataclasses import dataclass, field, fields
from importlib import import_module
from numbers import Integral, Real
from typing import Any

import numpy as np

from cornn_lightning.data.recording import plain_id
from cornn_lightning.errors import InputError, MissingExtraError
from cornn_lightning.errors import listing as listing

SECONDS_PER_UNIT = {"s": 1.0, "ms": 1e-3, "us": 1e-6, "ns": 1e-9, "min": 60.0}
COMPARISON = re.compile(r"\s*(==|!=|<=|>=|=|<|>)\s*")


def option(name: str, value: object = None) -> str:
    """Spell an option for both audiences, as in ``key= (--key)`` or ``cells='all' (--cells all)``."""
    flag = "--" + name.replace("_", "-")
    words = shlex.join(map(str, value if isinstance(value, list) else [value]))
    return f"{name}= ({flag})" if value is None else f"{name}={value!r} ({flag} {words})"


def require(library: str, extra: str, purpose: str) -> Any:
    """Import an optional library, or say how to get it."""
    try:
        return import_module(library)
    except ImportError as error:
        name = library.partition(".")[0]
        raise MissingExtraError(
            f'Reading {purpose} needs {name}. In the folder of cornn-lightning, run: pip install ".[{extra}]"'
        ) from error


def as_names(value: Any) -> list[str]:
    """Return the names or paths that an option holds; none if it holds numbers."""
    values = value if isinstance(value, list | tuple) else [value]
    if all(isinstance(item, str | os.PathLike) for item in values):
        return [os.fspath(item) for item in values]
    return []


@dataclass
class Request:
    """The options of `read`, checked. They are described there."""

    key: Any = None
    dt: float | None = None
    layout: str | None = None
    time: str | None = None
    time_unit: str | None = None
    sampling_rate: float | None = None
    bin_size: float | None = None
    smooth: float | None = None
    cells: Any = None
    exclude: Any = None
    neuropil: float | None = None
    decimal: str | None = None
    inputs: Any = None
    trials: Any = None
    trial_times: Any = None
    trial_length: int | None = None
    regions: Any = None
    unit: Any = None
    stimulation: Any = None
    conditions: Any = None
    behaviour: Any = None
    tracked: bool | None = None
    align: Any = None
    window: Any = None
    select: Any = None
    notes: list[str] = field(default_factory=list, init=False)
    assumptions: list[str] = field(default_factory=list, init=False)
    found: dict[str, str] = field(default_factory=dict, init=False)
    """Every array and column of the source, by name, with how a note shows it."""
    channels: dict[str, list[str]] = field(default_factory=dict, init=False)
    used: set[str] = field(default_factory=set, init=False)
    has_applied_unit: bool = field(default=False, init=False)
    """Whether ``unit`` named columns of a list of rows. Else it names the neurons' ids."""
    has_lost_clock: bool = field(default=False, init=False)
    """Whether the source is a recording of windows, whose frames no longer say when they were taken."""
    has_applied_trials: bool = field(default=False, init=False)
    """Whether ``trials`` named columns of a list of rows, which the interpreter has applied."""

    def __post_init__(self) -> None:
        for name in ("dt", "sampling_rate", "bin_size", "smooth", "neuropil"):
            value, may_be_zero = getattr(self, name), name in ("smooth", "neuropil")
            if isinstance(value, Real) and 0 <= float(value) < math.inf and (value or may_be_zero):
                setattr(self, name, float(value))
            elif value is not None:
                wanted = "zero or a positive number" if may_be_zero else "a positive number"
                raise InputError(f"{option(name)} must be {wanted}, but it is {value!r}.")
        for name, choices in {"time_unit": list(SECONDS_PER_UNIT), "decimal": [".", ","]}.items():
            if getattr(self, name) not in (None, *choices):
                raise InputError(f"{option(name)} must be one of {choices}, but it is {getattr(self, name)!r}.")
        for name in ("key", "cells", "time", "unit"):
            if getattr(self, name) is not None and not as_names(getattr(self, name)):
                raise InputError(f"{option(name)} takes names, but it is {getattr(self, name)!r}.")
        counts = [self.axes.count(name) for name in ("neurons", "time")]
        if self.layout is not None and (counts[0] != 1 or counts[1] > 1 or len(self.axes) < 2):
            raise InputError(
                f"{option('layout')} names the axes in order: 'neurons', 'time', and any others for trials. "
                f"Examples are 'time,neurons' and 'neurons,stimulus,time,trials', but it is {self.layout!r}."
            )
        self._check_trials()

    def _check_trials(self) -> None:
        given = [name for name in ("trials", "trial_times", "trial_length") if getattr(self, name) is not None]
        if len(given) > 1:
            raise InputError(f"Give only one of {listing(option(name) for name in given)}.")
        if isinstance(self.trials, Real):
            raise InputError(
                f"{option('trials')} takes (start, stop) frames, labels, a name or a file. For trials of "
                f"equal length, give their number of frames as {option('trial_length')}."
            )
        length = self.trial_length
        if length is not None and (not isinstance(length, Integral) or length < 2):
            raise InputError(f"{option('trial_length')} must be 2 or more whole frames, but it is {length!r}.")
        if self.window is not None or self.align is not None:
            ends = list(self.window) if np.iterable(self.window) else []
            is_pair = len(ends) == 2 and all(isinstance(end, Real) for end in ends)
            if not is_pair or not -math.inf < ends[0] < ends[1] < math.inf:
                raise InputError(
                    f"{option('window')} is a start and a later stop, in seconds from the event of "
                    f"{option('align')}, such as (-0.25, 0.45); but it is {self.window!r}."
                )
            self.window = [float(end) for end in ends]

    @property
    def keys(self) -> list[str]:
        return as_names(self.key)

    @property
    def axis_names(self) -> list[str]:
        words = self.layout if isinstance(self.layout, list | tuple) else [self.layout or ""]
        return ",".join(map(str, words)).replace(",", " ").lower().split()

    @property
    def axes(self) -> list[str]:
        return [name if name in ("time", "neurons") else "trials" for name in self.axis_names]

    def time_axis(self, default: int) -> int:
        """The axis of a matrix that ``layout`` gives to time, else the format's own."""
        return self.axes.index("time") if len(self.axes) == 2 and "time" in self.axes else default

    @property
    def time_name(self) -> str | None:
        return None if self.time == "none" else self.time

    @property
    def ignores_trials(self) -> bool:
        return as_names(self.trials) == ["none"]

    @property
    def claimed(self) -> set[str]:
        """The names that options have given a role other than activity."""
        roles = ("inputs", "stimulation", "behaviour", "conditions", "align", "trials", "trial_times", "regions")
        names = [name for role in (*roles, "time_name", "unit") for name in as_names(getattr(self, role))]
        return {*names, *(COMPARISON.split(rule)[0] for rule in as_names(self.select))}

    def note(self, sentence: str) -> None:
        """Record a choice that follows from the file or from a stated default."""
        if sentence not in self.notes:
            self.notes.append(sentence)

    def assume(self, sentence: str) -> None:
        """Record a guess or a loss of data. The user gets it as a warning too."""
        self.note(sentence)
        if sentence not in self.assumptions:
            self.assumptions.append(sentence)

    def use(self, *names: str) -> None:
        self.used.update(names)

    def note_left_out(self) -> None:
        if left_out := [shown for name, shown in self.found.items() if name not in self.used]:
            self.note(f"Left out: {listing(left_out, 60)}.")
        for name in {"inputs", "input", "stimulus"} & self.found.keys() - self.used:
            self.note(f"To drive the network with {name}, give {option('inputs', name)}.")

    def as_json(self) -> dict[str, Any]:
        """Return the options that were set. Inputs given as numbers are data, and are left out."""
        given = {item.name: getattr(self, item.name) for item in fields(self) if item.init}
        for name in ("inputs", "stimulation", "behaviour", "conditions"):
            names = as_names(given[name])
            if not names or len(set(names)) < len(names):
                del given[name]
        return {name: _plain(value) for name, value in given.items() if value is not None}


def _plain(value: Any) -> Any:
    if isinstance(value, str | os.PathLike):
        return os.fspath(value)
    if isinstance(value, float | np.floating):
        return float(value)
    if isinstance(value, dict) or (hasattr(value, "items") and hasattr(value, "columns")):
        return {str(name): _plain(column) for name, column in value.items()}
    if hasattr(value, "time_support"):
        return _plain({"time": value.t, "value": value.d} if hasattr(value, "d") else value.t)
    if np.iterable(value):
        return [_plain(item) for item in (np.asarray(value) if hasattr(value, "shape") else value)]
    return bool(value) if isinstance(value, bool | np.bool_) else plain_id(value)
