"""The files that ``cornn fit`` and ``cornn demo`` write. This module imports torch."""

import argparse
import copy
import json
import shlex
import textwrap
import time
import warnings
from pathlib import Path
from typing import Any

import lightning as L
import numpy as np
import torch
from scipy.io import savemat
from torch import Tensor

from cornn_lightning.atomic import atomic_path
from cornn_lightning.cli.inventory import CONNECTIONS, FIGURES, METRICS, MODEL, REPORT, WEIGHTS
from cornn_lightning.data.screening import as_fitted
from cornn_lightning.data.trials import Trials
from cornn_lightning.errors import CORNNWarning, warn
from cornn_lightning.evaluation.answers import LOW_RANK_WEIGHTS, counted
from cornn_lightning.fitting.placement import or_on_the_cpu
from cornn_lightning.fitting.replication import describe_weights, reliability
from cornn_lightning.fitting.summary import in_words
from cornn_lightning.model.low_rank import LowRankNetwork
from cornn_lightning.module import CORNN
from cornn_lightning.report import write_report
from cornn_lightning.report.canvas import as_array
from cornn_lightning.report.spreadsheet import write_table
from cornn_lightning.solvers.linearization import Linearization, linearize

_MOST_TABULATED, _MOST_MULTIPLIED_OUT, _FEWEST_FRAMES = 2000, 5000, 100
_MOST_ROWS, _FIRST_ROWS = 1_000_000, 100_000
_LARGEST_VARIABLE = 2**31 - 1000


class LastState(L.Callback):
    """Takes the linearisation that the final fit ends with, so that the rates need not be fitted again."""

    linearization: Linearization | None = None

    def on_fit_start(self, trainer: L.Trainer, pl_module: L.LightningModule) -> None:
        assert isinstance(pl_module, CORNN)
        pl_module.solver.keeps_linearization = True

    def on_fit_end(self, trainer: L.Trainer, pl_module: L.LightningModule) -> None:
        assert isinstance(pl_module, CORNN)
        solver = pl_module.solver
        self.linearization, solver.linearization, solver.keeps_linearization = solver.linearization, None, False


def write_results(
    model: CORNN, staging: Path, args: argparse.Namespace, activity: Any, last: LastState, **report_options: Any
) -> None:
    """Write the model, its metrics, its weights, its connections, its report and the figures.

    The analyses run on the device that fitted.
    """

    def write(device: torch.device) -> None:
        # A copy, since a GPU that fails takes its tensors with it.
        there = model if device == model.device else copy.deepcopy(model).to(device)
        _write(there, staging, args, activity, last, report_options)
        model.metrics = there.metrics

    or_on_the_cpu(write, torch.device(model.metrics["device"]))


def _write(
    model: CORNN, staging: Path, args: argparse.Namespace, activity: Any, last: LastState, report_options: Any
) -> None:
    model.metrics["command"], table = args.command, None
    activity = model.trials_of(activity, least_frames=2).frozen()  # so that it is checked and linearised once
    if model.n_neurons <= _MOST_TABULATED and model.metrics["data"]["n_frames"] >= _FEWEST_FRAMES:
        with warnings.catch_warnings(action="ignore", category=CORNNWarning):  # the report says the same
            _test_halves(model, activity, last, getattr(args, "refit_halves", False))
            table = model.connections(activity)
        # A table that cannot be whole in a spreadsheet is of use for its first rows.
        rows = getattr(args, "connections", None) or (_MOST_ROWS if len(table) <= _MOST_ROWS else _FIRST_ROWS)
        model.metrics["connections"] = {
            "tested": len(table),
            "written": min(rows, len(table)),
            "found": None if table.attrs["withheld"] else int((table.q < 0.05).sum()),
            "caution": table.attrs["caution"],
        }
        write_table(table.head(rows), staging / CONNECTIONS, None if model.rank is None else LOW_RANK_WEIGHTS)
    model.save(staging / MODEL, with_recording=getattr(args, "with_recording", False))
    with atomic_path(staging / METRICS) as scratch:
        scratch.write_text(json.dumps(model.metrics, indent=2, allow_nan=False) + "\n", encoding="utf-8")
    with atomic_path(staging / WEIGHTS) as scratch, scratch.open("wb") as stream:
        savemat(stream, _matlab_variables(model), oned_as="column")
    write_report(
        model, staging / REPORT, activity=activity, connections=table, figures=staging / FIGURES, **report_options
    )


def _test_halves(model: CORNN, activity: Trials, last: LastState, refit: bool) -> None:
    """Find whether the weights repeat, as far as the linearisation that the connections need can tell."""
    if model.rank is None:
        linearize(model, trials := as_fitted(activity, model.metrics)[0], last.linearization)
        model.metrics["weights"] = describe_weights(model, trials)
    if refit:
        reliability(model, activity)


def _matlab_variables(model: CORNN) -> dict[str, Any]:
    of_network = ("input_weight", "alpha", "time_constants", "stimulation_gain")
    of_measurement = ("center", "scale", "input_center", "input_scale")
    tensors = {name: getattr(model, name) for name in of_network}
    tensors |= {name: getattr(model.measurement, name) for name in of_measurement}
    if model.rank is None or model.n_neurons <= _MOST_MULTIPLIED_OUT:
        tensors["recurrent_weight"] = model.recurrent_weight
    low_rank = {}
    if isinstance(network := model.network, LowRankNetwork):
        tensors |= {"loadings": network.loadings, "readout": network.readout}
        tensors |= {} if network.gates is None else {"gates": network.gates}
        low_rank = {"note": LOW_RANK_WEIGHTS}
    has_names = any(isinstance(name, str) for name in model.neuron_ids)
    return {name: _for_matlab(values) for name, values in tensors.items()} | {
        "bias": np.zeros(model.n_neurons) if model.bias is None else as_array(model.bias),
        "active": model.measurement.active.cpu().numpy(),
        "neuron_ids": _cells(model.neuron_ids) if has_names else np.array(model.neuron_ids),
        "regions": _cells(model.regions or []),
        "dt": model.dt or np.nan,
        "dynamics": model.dynamics,
        **low_rank,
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


def closing_words(model: CORNN, args: argparse.Namespace, fitted_at: float) -> str:
    """The fit and its verdict, where to look next, and the command's whole time."""
    lines = [in_words(model.metrics)]
    if found := model.metrics.get("connections"):
        noun, first = ("connection", "best supported") if model.rank is None else ("weight", "largest")
        words = f"{CONNECTIONS} lists {counted(found['tested'], noun)}"
        if found["written"] < found["tested"]:
            words = f"{CONNECTIONS} lists the {found['written']:,} {first} (see --connections) of "
            words += counted(found["tested"], noun)
        words += "" if found["found"] is None else f", of which {found['found']:,} have q < 0.05"
        lines.append(textwrap.fill(f"{words}. {found['caution']}", 110, subsequent_indent="  "))
    else:
        lines.append(
            f"There is no {CONNECTIONS}, which is for at most {_MOST_TABULATED} neurons and {_FEWEST_FRAMES} "
            f"frames or more."
        )
    now, fitting = time.perf_counter(), model.metrics["seconds"]
    lines += [f"Report: {Path(args.out) / REPORT}", f"Curves: tensorboard --logdir {shlex.quote(args.out)}"]
    lines.append(
        f"Time: {now - args.began:.1f} s in all; {fitted_at - fitting - args.began:.1f} s to start and read, "
        f"{fitting:.1f} s to fit, {now - fitted_at:.1f} s for the report and tables."
    )
    return "\n".join(lines)
