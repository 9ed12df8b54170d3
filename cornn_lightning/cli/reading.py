"""The flags that say how to read a file, and ``cornn inspect``.

Nothing slow is imported at the top, so that ``cornn --help`` is instant.
"""

from __future__ import annotations

import argparse
import inspect
import json
import math
import re
import warnings
from collections import Counter
from collections.abc import Callable
from contextlib import suppress
from typing import TYPE_CHECKING, Any, Literal

from cornn_lightning.errors import CORNNWarning, InputError, listing

if TYPE_CHECKING:
    from cornn_lightning.data.recording import Recording


def number(kind: type, wanted: str, valid: Callable[[float], bool], auto: bool = False) -> Callable[[str], Any]:
    """A flag's type, which refuses a bad value before the seconds that it takes to import torch."""

    def parse(text: str) -> Any:
        if auto and text == "auto":
            return text
        with suppress(ValueError, OverflowError):
            if math.isfinite(value := kind(text)) and valid(value):
                return value
        raise argparse.ArgumentTypeError(f"must be {wanted}{', or auto' if auto else ''}; got {text!r}")

    return parse


def add_read_arguments(parser: argparse.ArgumentParser) -> None:
    """Add FILE and the flags that `read_from_arguments` passes to `cornn_lightning.read`."""
    formats = (
        "NWB, MATLAB, HDF5, netCDF, NumPy, JSON, Parquet, CSV or Excel; or a Suite2p, sorter's or Zarr folder"
    )
    parser.add_argument("file", metavar="FILE", help=formats)
    several: dict[str, Any] = {"nargs": "+", "action": "extend"}
    names = several | {"metavar": "NAME"}

    add = parser.add_argument_group("what to read").add_argument
    key_help = "variable, series, sheet, plane or column, or a pattern with *; several go side by side"
    add("--key", **names, help=key_help)
    add("--unit", **names, help="the columns that name the unit, or a file with each neuron's id")
    add("--tracked", action="store_true", default=None, help="the same number is the same cell in every FILE")
    add("--layout", metavar="AXES", help="the axes in order, such as neurons,time or trials,time,neurons")
    add("--cells", metavar="LABEL", **several, help="labels to keep, such as good, or all (default: no rejects)")
    add("--exclude", metavar="ID", **several, help="neurons or columns to leave out")
    add("--neuropil", type=float, metavar="C", help="read Suite2p's F - C x Fneu (default: its setting, or 0.7)")
    add("--decimal", metavar="MARK", help="the decimal mark of a table, . or , where it is ambiguous")

    timing = parser.add_argument_group("time")
    add = timing.add_mutually_exclusive_group().add_argument
    add("--dt", type=float, metavar="SECONDS", help="duration of a frame in the file")
    rate = number(float, "a positive number of frames per second", lambda value: value > 0)
    add("--frame-rate", dest="dt", type=lambda text: 1 / rate(text), metavar="HZ", help="the same, as a rate")
    add = timing.add_argument
    add("--time", metavar="NAME", help="the column or variable of timestamps, or none")
    add("--time-unit", metavar="UNIT", help="of timestamps or spike times: s, ms, us, ns or min")
    add("--sampling-rate", type=float, metavar="HZ", help="for spike times that count samples")
    add("--bin-size", type=float, metavar="SECONDS", help="count spikes (default: 0.05) or average frames")
    add("--smooth", type=float, metavar="SECONDS", help="causal time constant (default: 0.1 for spikes, else 0)")

    add = parser.add_argument_group("task", "NAME is a name in FILE, another file, or FILE:VARIABLE").add_argument
    add("--inputs", metavar="NAME", **several, help="task inputs, with a row per frame or with timestamps")
    add(
        "--stimulation",
        metavar="NAME",
        help="a table of onset, duration and neuron, or light per frame and neuron",
    )
    add("--trials", metavar="NAME", **several, help="trials in frames: START:STOP ..., NAME, or none")
    add("--trial-times", metavar="NAME", **several, help="trials in seconds: START:STOP ... or NAME")
    add("--trial-length", type=int, metavar="FRAMES", help="for trials of equal length, laid end to end")
    add("--align", metavar="NAME", help="the event of each trial, such as a column of the trials; needs --window")
    add("--window", nargs=2, type=float, metavar=("START", "STOP"), help="seconds from that event, as -0.25 0.45")
    add("--select", metavar="RULE", **several, help="trials to keep: a column of flags, NAME=VALUE or 'NAME>0.5'")
    add("--conditions", metavar="NAME", **several, help="a label for each trial or frame; several are combined")
    add("--behaviour", metavar="NAME", **several, help="what the animal did, to be decoded; laid out as inputs")
    add("--regions", metavar="NAME", **several, help="a label per neuron or per key, or NAME")


def _ranges_or_names(words: list[str] | None) -> Any:
    bound = r"(-?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?)"
    ranges = [re.fullmatch(f"{bound}:{bound}", part) for word in words or [] for part in word.split(",")]
    if not ranges or not all(ranges):
        return words
    return [(float(match[1]), float(match[2])) for match in ranges if match]


def read_from_arguments(
    args: argparse.Namespace, stream: bool | Literal["auto"] = "auto", **given: Any
) -> Recording:
    from cornn_lightning.readers import read

    options = {name: value for name, value in vars(args).items() if name in inspect.signature(read).parameters}
    ranges = {name: _ranges_or_names(options[name]) for name in ("trials", "trial_times")}
    if options["conditions"] and len(options["conditions"]) == 1:  # a name, and no list of labels
        options["conditions"] = options["conditions"][0]
    if options["select"] and all(word.isdecimal() for word in options["select"]):
        options["select"] = [int(word) for word in options["select"]]
    return read(**({"source": args.file} | options | ranges | given), stream=stream)


def add_inspect_parser(subparsers: Any) -> None:
    summary = "say what a file holds, how it would be read, and what looks wrong"
    parser = subparsers.add_parser("inspect", help=summary, description=summary.capitalize() + ".")
    add_read_arguments(parser)
    parser.add_argument("--json", action="store_true", help="print one JSON object and nothing else")
    parser.add_argument(
        "--plot", metavar="PICTURE", help="draw the recording and its averages: .png, .svg or .pdf"
    )
    parser.set_defaults(run=_inspect)


def _inspect(args: argparse.Namespace) -> None:
    if args.plot and not args.plot.lower().endswith((".png", ".svg", ".pdf")):
        raise InputError(f"--plot takes the name of a .png, .svg or .pdf file; got {args.plot}.")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", CORNNWarning)  # they are all among the notes
        recording = read_from_arguments(args)

    from cornn_lightning.sources import check

    findings = check(recording)
    facts = _facts(recording) | {"findings": [found.as_dict() for found in findings]}
    print(json.dumps(facts) if args.json else _as_text(facts))
    if args.plot:
        from cornn_lightning.report import plot_recording
        from cornn_lightning.report.canvas import write_picture

        write_picture(lambda: plot_recording(recording, findings), args.plot)


def _facts(recording: Recording) -> dict[str, Any]:
    import numpy as np

    facts: dict[str, Any] = {
        "source": recording.source,
        "n_neurons": recording.n_neurons,
        "n_frames": recording.n_frames,
        "dt": recording.dt,
        "n_trials": len(recording.trial_bounds),
        "n_inputs": 0 if recording.inputs is None else recording.inputs.shape[1],
        "n_behaviour": 0 if recording.behaviour is None else recording.behaviour.shape[1],
        "n_stimulated": 0 if recording.stimulation is None else int(recording.stimulation.any(axis=0).sum()),
        "streamed": not isinstance(recording.activity, np.ndarray),
        "neuron_ids": recording.neuron_ids,
        "regions": recording.regions,
        "trial_bounds": recording.trial_bounds,
        "conditions": recording.conditions,
        "events": recording.usable.get("events", []),
        "columns": recording.usable.get("columns", []),
        "notes": recording.notes,
        "read_options": recording.read_options,
    }
    if isinstance(recording.activity, np.ndarray):
        lowest, highest = np.fmin.reduce(recording.activity), np.fmax.reduce(recording.activity)
        has_values = not np.isnan(lowest).all()
        facts["range"] = [float(np.nanmin(lowest)), float(np.nanmax(highest))] if has_values else None
        facts["n_missing"] = int(np.isnan(recording.activity).sum())
        facts["silent_neurons"] = [recording.neuron_ids[at] for at in np.flatnonzero(~(highest > lowest))]
    return facts


def _tally(labels: list[Any] | None) -> str:
    return listing(f"{name} ({count})" for name, count in Counter(labels or ()).items())


def _as_text(facts: dict[str, Any]) -> str:
    dt, lengths = facts["dt"], [stop - start for start, stop in facts["trial_bounds"]]
    span = " to ".join(str(length) for length in sorted({min(lengths), max(lengths)}))
    rows = {
        "neurons": f"{facts['n_neurons']} ({listing(facts['neuron_ids'], 6)})",
        "frames": facts["n_frames"],
        "dt": "unknown" if dt is None else f"{dt:g} s ({1 / dt:g} Hz, {dt * facts['n_frames']:g} s in all)",
        "trials": f"{len(lengths)} of {span} frames",
        "inputs": facts["n_inputs"],
        "behaviour": facts["n_behaviour"],
        "stimulated": facts["n_stimulated"] and f"{facts['n_stimulated']} of the neurons",
        "regions": _tally(facts["regions"]),
        "conditions": _tally(facts["conditions"]),
        "events": facts["events"] and f"{listing(facts['events'], 60)} (for --align or --inputs)",
        "columns": facts["columns"] and f"{listing(facts['columns'], 60)} (for --conditions or --select)",
        "values": "{:g} to {:g}".format(*facts["range"]) if facts.get("range") else "",
        "missing": facts.get("n_missing"),
        "silent": listing(facts.get("silent_neurons", ())),
        "streamed": "yes" if facts["streamed"] else "",
        "findings": len(facts["findings"]) or "none",
    }
    table = [f"  {name:<11}{value}" for name, value in rows.items() if value]
    findings = [f"! {found['message']}" for found in facts["findings"]]
    return "\n".join([facts["source"], *table, *(f"- {note}" for note in facts["notes"]), *findings])
