"""Fitting a model again to other data: to two halves of its own, or to two recordings of the same neurons."""

import warnings
from typing import TYPE_CHECKING, Any

import numpy as np
import torch

from cornn_lightning.analysis.connections import tested
from cornn_lightning.data.screening import as_fitted
from cornn_lightning.data.trials import Trials
from cornn_lightning.datamodules.recording import RecordingDataModule
from cornn_lightning.errors import CORNNWarning, warn
from cornn_lightning.evaluation import weight_correlation
from cornn_lightning.fitting.trainer import as_guest, quiet_trainer
from cornn_lightning.module import CORNN
from cornn_lightning.optim.precision import own_precision

if TYPE_CHECKING:
    from pandas import DataFrame


def _refitted(model: CORNN, trials: Trials) -> CORNN:
    twin = model.untrained_twin()
    with as_guest():
        quiet_trainer(max_epochs=100).fit(twin, RecordingDataModule(trials, validation=0))
    twin.trainer = None
    return twin


@own_precision()
def reliability(model: CORNN, activity: Any, inputs: Any = None) -> float:
    """The correlation between the weights from two halves of the data, which is also kept in ``model.metrics``.

    The halves are every other trial, or the first and the second half of a continuous recording. Each is fitted
    anew, in the model's units and with its time constants, and rows are scaled as in ``effective_weight``.
    """
    active = model.measurement.active.cpu()
    pairs = active[:, None] & active & ~torch.eye(len(active), dtype=torch.bool)
    trials, _ = as_fitted(Trials.build(activity, inputs), model.metrics)
    for group in trials.copies:
        pairs[np.ix_(group, group)] = False
    first, second = (_refitted(model, half).effective_weight[pairs] for half in trials.halves())
    model.metrics["reliability"] = float(weight_correlation(first, second)) if len(first) > 1 else 0.0
    return model.metrics["reliability"]


@own_precision()
def compare(
    model: CORNN, first: Any, second: Any, first_inputs: Any = None, second_inputs: Any = None
) -> "DataFrame":
    """Which connections differ between two recordings, or two conditions, of the same neurons.

    Each is fitted anew in the model's units and with its time constants, so that the weights can be compared.

    Args:
        model: Best fitted to both.
        first: What ``fit`` takes.
        second: The same, with no frame in common.
        first_inputs: Needed if the model has inputs.
        second_inputs: Likewise.

    Returns:
        As ``model.connections``, with ``weight_first``, ``weight_second`` and their ``difference``, second less
        first.
    """
    tables = []
    for trials in (Trials.build(first, first_inputs), Trials.build(second, second_inputs)):
        twin = _refitted(model, as_fitted(trials, model.metrics)[0])
        twin.metrics["settings"] = model.metrics.get("settings", {})
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", CORNNWarning)
            tables.append(twin.connections(trials))
    both = tables[0].merge(tables[1], on=["source", "target"], suffixes=("_first", "_second"))
    table = both[["source", "target", "weight_first", "weight_second"]]
    table = table.assign(difference=both.weight_second - both.weight_first)
    table = tested(table, "difference", np.hypot(both.standard_error_first, both.standard_error_second).to_numpy())
    if caution := tables[0].attrs.get("caution"):
        table.attrs["caution"] = caution
        warn(caution)
    return table
