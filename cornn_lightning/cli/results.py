"""The files that ``cornn fit`` and ``cornn demo`` write. This module imports torch."""

import json
import shlex
from pathlib import Path
from typing import Any

import numpy as np
from scipy.io import savemat

from cornn_lightning.cli.folder import METRICS, MODEL, REPORT, WEIGHTS
from cornn_lightning.module import CORNN
from cornn_lightning.report import write_report
from cornn_lightning.report.canvas import as_array
from cornn_lightning.report.wording import judge


def write_results(model: CORNN, staging: Path, command: str, **report_options: Any) -> None:
    """Write the model, its metrics, its report and its weights."""
    model.metrics["command"] = command
    model.save(staging / MODEL)
    (staging / METRICS).write_text(json.dumps(model.metrics, indent=2, allow_nan=False) + "\n", encoding="utf-8")
    savemat(staging / WEIGHTS, _matlab_variables(model), oned_as="column")
    write_report(model, staging / REPORT, **report_options)


def _matlab_variables(model: CORNN) -> dict[str, Any]:
    tensors = {
        name: getattr(model, name) for name in ("recurrent_weight", "input_weight", "alpha", "time_constants")
    }
    tensors |= {
        name: getattr(model.measurement, name) for name in ("center", "scale", "input_center", "input_scale")
    }
    has_names = any(isinstance(name, str) for name in model.neuron_ids)
    return {name: as_array(values) for name, values in tensors.items()} | {
        "bias": np.zeros(model.n_neurons) if model.bias is None else as_array(model.bias),
        "active": model.measurement.active.cpu().numpy(),
        "neuron_ids": _cells(model.neuron_ids) if has_names else np.array(model.neuron_ids),
        "regions": _cells(model.regions or []),
        "dt": model.dt or np.nan,
        "dynamics": model.dynamics,
    }


def _cells(names: list[Any]) -> np.ndarray:
    return np.array([str(name) for name in names], dtype=object)


def closing_words(model: CORNN, out: str) -> str:
    """The verdict, and where to look next."""
    headline = judge(model.metrics["held_out"]).headline.replace("R²", "R2")
    return f"{headline}\nReport: {Path(out) / REPORT}\nCurves: tensorboard --logdir {shlex.quote(out)}"
