"""The files that ``cornn fit`` and ``cornn demo`` write. This module imports torch."""

import json
import shlex
import textwrap
import warnings
from pathlib import Path
from typing import Any

import numpy as np
from scipy.io import savemat
from torch import Tensor

from cornn_lightning.cli.folder import CONNECTIONS, FIGURES, METRICS, MODEL, REPORT, WEIGHTS
from cornn_lightning.errors import CORNNWarning, warn
from cornn_lightning.fitting import reliability
from cornn_lightning.fitting.summary import in_words
from cornn_lightning.module import CORNN
from cornn_lightning.report import write_report
from cornn_lightning.report.canvas import as_array
from cornn_lightning.report.spreadsheet import write_table

_MOST_TABULATED, _FEWEST_FRAMES = 2000, 100
_MOST_ROWS = 1_000_000
_LARGEST_VARIABLE = 2**31 - 1000


def write_results(model: CORNN, staging: Path, command: str, activity: Any, **report_options: Any) -> None:
    """Write the model, its metrics, its weights, its connections, its report and the figures."""
    model.metrics["command"], table = command, None
    if model.n_neurons <= _MOST_TABULATED and model.metrics["data"]["n_frames"] >= _FEWEST_FRAMES:
        with warnings.catch_warnings(action="ignore", category=CORNNWarning):  # the report says the same
            reliability(model, activity)
            table = model.connections(activity)
        found = None if table.attrs["withheld"] else int((table.q < 0.05).sum())
        model.metrics["connections"] = {"tested": len(table), "found": found, "caution": table.attrs["caution"]}
        write_table(table.head(_MOST_ROWS), staging / CONNECTIONS)
    model.save(staging / MODEL)
    (staging / METRICS).write_text(json.dumps(model.metrics, indent=2, allow_nan=False) + "\n", encoding="utf-8")
    savemat(staging / WEIGHTS, _matlab_variables(model), oned_as="column")
    write_report(
        model, staging / REPORT, activity=activity, connections=table, figures=staging / FIGURES, **report_options
    )


def _matlab_variables(model: CORNN) -> dict[str, Any]:
    of_network = ("recurrent_weight", "input_weight", "alpha", "time_constants", "stimulation_gain")
    of_measurement = ("center", "scale", "input_center", "input_scale")
    tensors = {name: getattr(model, name) for name in of_network}
    tensors |= {name: getattr(model.measurement, name) for name in of_measurement}
    has_names = any(isinstance(name, str) for name in model.neuron_ids)
    return {name: _for_matlab(values) for name, values in tensors.items()} | {
        "bias": np.zeros(model.n_neurons) if model.bias is None else as_array(model.bias),
        "active": model.measurement.active.cpu().numpy(),
        "neuron_ids": _cells(model.neuron_ids) if has_names else np.array(model.neuron_ids),
        "regions": _cells(model.regions or []),
        "dt": model.dt or np.nan,
        "dynamics": model.dynamics,
    }


def _for_matlab(values: Tensor) -> np.ndarray:
    """In double precision if that fits a MAT file's 2 GB for a variable; else in single, or else empty."""
    if 8 * values.numel() < _LARGEST_VARIABLE:
        return as_array(values)
    if 4 * values.numel() < _LARGEST_VARIABLE:
        return values.cpu().float().numpy()
    warn(f"The weights are too large for {WEIGHTS}. They are in {MODEL}.")
    return np.zeros((0, 0))


def _cells(names: list[Any]) -> np.ndarray:
    return np.array([str(name) for name in names], dtype=object)


def closing_words(model: CORNN, out: str) -> str:
    """The fit and its verdict, now that the halves have been fitted, and where to look next."""
    lines = [in_words(model.metrics)]
    if found := model.metrics.get("connections"):
        significant = "" if found["found"] is None else f", of which {found['found']:,} have q < 0.05"
        words = f"{CONNECTIONS} lists {found['tested']:,} connections{significant}. {found['caution']}"
        lines.append(textwrap.fill(words, 110, subsequent_indent="  "))
        if found["tested"] > _MOST_ROWS:
            lines.append(f"  {CONNECTIONS} has the first {_MOST_ROWS:,}, as many as a spreadsheet takes.")
    else:
        lines.append(
            f"There is no {CONNECTIONS}, which is for at most {_MOST_TABULATED} neurons and {_FEWEST_FRAMES} "
            f"frames or more."
        )
    return "\n".join([*lines, f"Report: {Path(out) / REPORT}", f"Curves: tensorboard --logdir {shlex.quote(out)}"])
