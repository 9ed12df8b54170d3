"""Read recordings from the files and objects that labs have. See docs/files.md.

Data pass once through three stages. ``formats`` turns bytes into named arrays and tables. ``meaning`` gives those
their roles, as traces or spikes. ``assembly`` bins them, and adds trials and inputs, to make a `Recording`.
"""

import os
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, Literal, cast

from cornn_lightning.data.recording import LazyActivity, Recording
from cornn_lightning.errors import InputError, warn
from cornn_lightning.readers.request import Request, as_names

__all__ = ["is_readable", "read"]


def is_readable(source: object) -> bool:
    """Tell whether ``source`` is a path, or an object of a library that is read, without importing any."""
    item, depth = cast(Any, source), 0
    while isinstance(item, list | tuple) and item and depth < 3:
        item, depth = item[0], depth + 1
    libraries = {kind.__module__.partition(".")[0] for kind in type(item).__mro__}
    if "xarray" in libraries:  # an array whose axes have no names is like any other
        return not all(str(axis).startswith("dim_") for axis in item.dims)
    if depth:  # trials of neo's, or sessions of trials, for which `read` has the remedy
        return "neo" in libraries or (depth == 2 and getattr(item, "ndim", 0) == 2)
    return isinstance(item, str | os.PathLike) or bool(libraries & {"pandas", "pynapple", "neo", "spikeinterface"})


def read(
    source: Any,
    *,
    key: str | Sequence[str] | None = None,
    dt: float | None = None,
    layout: str | None = None,
    time: str | None = None,
    time_unit: str | None = None,
    sampling_rate: float | None = None,
    bin_size: float | None = None,
    smooth: float | None = None,
    cells: str | Sequence[str] | None = None,
    exclude: int | str | Sequence[int | str] | None = None,
    neuropil: float | None = None,
    decimal: str | None = None,
    inputs: Any = None,
    trials: Any = None,
    trial_times: Any = None,
    trial_length: int | None = None,
    regions: Any = None,
    stream: bool | Literal["auto"] = "auto",
    unit: str | Sequence[str] | None = None,
    stimulation: Any = None,
    conditions: Any = None,
    behaviour: Any = None,
    tracked: bool | None = None,
    align: Any = None,
    window: Sequence[float] | None = None,
    select: Any = None,
) -> Recording:
    """Read a file, a folder, an object of pandas, xarray, pynapple, neo or SpikeInterface, or an array.

    Whatever had to be guessed is issued as a `CORNNWarning` and kept in ``notes``. Where no guess is
    safe, the error lists the candidates and names the option that settles it.

    Args:
        source: NWB, Suite2p, CaImAn, Kilosort or Phy, MATLAB, HDF5, netCDF, Zarr, .npy, .npz, JSON, Parquet,
            CSV, TSV or .xlsx.
        key: The variable, series, sheet, plane or column to read. Several are set side by side as one
            population, each with its name as region. A pattern such as ``"cell_*"`` takes a series for each
            neuron.
        dt: Seconds per frame in the file. It overrides what the file says.
        layout: The array's axes in order, such as ``"neurons,time"`` or ``"trials,time,neurons"``. Any
            others than time and neurons are trials. Those of a cell array come before those of its elements.
        time: The column or variable of timestamps, or ``"none"`` if there is none.
        time_unit: Of timestamps or spike times: "s", "ms", "us", "ns" or "min".
        sampling_rate: In Hz, for spike times that count samples.
        bin_size: In seconds. Spikes are counted in such bins (default 0.05); frames are averaged.
        smooth: Time constant in seconds of a causal exponential filter; 0 for none. The default is
            0.1 for spike times and 0 for frames.
        cells: The curation labels to keep, such as ``"good"``, or ``"all"``. By default rejected cells
            and noise are dropped.
        exclude: Ids of neurons, or names of columns, to leave out.
        neuropil: Suite2p's neuropil coefficient; by default that of its settings, else 0.7.
        decimal: The decimal mark of a text table, "." or ",", where the table leaves it open.
        inputs: Task inputs: an array with a row per frame, names in the source, or files.
        trials: ``(start, stop)`` frames, a label per frame, a name in the source, a file, or ``"none"``.
            In a list of spikes, the columns that together name the trial.
        trial_times: ``(start, stop)`` seconds on the source's clock, a name in the source, or a file.
        trial_length: Frames per trial, for trials of equal length laid end to end.
        regions: A label per neuron or per key, a name in the source, or a file.
        stream: Leave the activity in its file (.npy, HDF5, netCDF, Zarr, CaImAn, NWB, Suite2p, MATLAB v7.3) and
            read frames as they are needed. ``"auto"`` does so above 1 GB.
        unit: The columns that together name the neuron: in a list of spikes or a long table; or among those that
            describe the neurons, such as an id across days. A file, or ``file:column``, has an id for each neuron.
        stimulation: Which neurons got how much light or current: a table of ``onset``, ``duration``, ``neuron``
            and perhaps ``strength``; an array laid out as the activity; a name in the source; or a file.
        tracked: The same id is the same cell in other sessions, although the ids look like a program's numbering.
        conditions: A label for each trial or frame, columns of the trials, names in the source, or a file.
        behaviour: What the animal did, as for ``inputs``.
        align: The event of each trial: its times in seconds, a column of the trials, a name, or a file.
        window: ``(start, stop)`` seconds from that event, or else from each trial's start. Windows may overlap.
        select: The trials to keep: a mask, indices, a column of flags, or rules such as ``"outcome=hit"``.

    Raises:
        CORNNError: The source is missing, damaged, ambiguous or too large, or needs a library.

    Example:
        >>> import pandas as pd
        >>> read(pd.DataFrame({"Time (ms)": [0, 50, 100], "a": [1, 3, 2], "b": [0, 0, 1]}))
        Recording(3 frames x 2 neurons, dt=0.05 s)
    """
    request = Request(**{name: value for name, value in locals().items() if name not in ("source", "stream")})
    if stream not in (True, False, "auto"):
        raise InputError(f"stream must be True, False or 'auto', but it is {stream!r}.")
    recording = (_amend if isinstance(source, Recording) else _read_new)(source, request, stream)
    for assumption in request.assumptions:
        warn(assumption)
    return recording


def _read_new(source: Any, request: Request, stream: bool | str) -> Recording:
    # Imported here, like everything that needs pandas, so that is_readable costs nothing.
    from cornn_lightning.readers import assembly, formats, meaning
    from cornn_lightning.readers.assembly.neurons import numbering
    from cornn_lightning.readers.formats import objects

    if isinstance(source, list | tuple) and (paths := [Path(name).expanduser() for name in as_names(source)]):
        if request.keys or len({path.parent for path in paths}) > 1 or not all(map(Path.is_dir, paths)):
            raise InputError("read takes one path, or the folders of one session's probes. Give sessions to fit.")
        source, request.key = paths[0].parent, [path.name for path in paths]
    if isinstance(source, str | os.PathLike):
        path = Path(source).expanduser()
        with formats.blaming(path):
            contents = formats.load(path, request)
        with formats.blaming(path, is_open=True):
            recording = assembly.assemble(meaning.interpret(contents, request), request, stream)
        recording.source = str(path)
    else:
        with objects.blaming(source):
            population = meaning.interpret(objects.load(source, request), request)
        recording = assembly.assemble(population, request, False)
    request.note_left_out()
    recording.numbering = numbering(recording.neuron_ids, request)
    recording.notes, recording.read_options = request.notes, request.as_json()
    return recording


def _amend(original: Recording, request: Request, stream: bool | str) -> Recording:
    """Apply further options to a recording. With none, it is returned as it is."""
    from cornn_lightning.readers import assembly
    from cornn_lightning.readers.formats import objects

    is_lazy = isinstance(original.activity, LazyActivity)
    given = (request.inputs, request.stimulation, request.conditions, request.behaviour)
    if not request.as_json() and all(part is None for part in given) and not (is_lazy and stream is False):
        return original
    request.has_lost_clock = original.overlaps is not None
    amended = assembly.assemble(objects.recording_traces(original, request), request, is_lazy and bool(stream))
    notes = original.notes + [note for note in request.notes if note not in original.notes]
    if original.neuron_ids == original.numbering and not request.tracked:
        amended.numbering = list(amended.neuron_ids)
    options = original.read_options | request.as_json()
    if not {"trials", "trial_times", "trial_length", "window"} & request.as_json().keys():
        rows = amended.trial_numbers or []
        amended.trial_numbers = [original.trial_numbers[row] for row in rows] if original.trial_numbers else rows
        amended.overlaps = original.overlaps and [original.overlaps[row] for row in rows]
    amended.channels = original.channels | {role: names for role, names in amended.channels.items() if names}
    return replace(amended, source=original.source, notes=notes, read_options=options)
