"""Whether the weights repeat: in two halves of the data, or in two recordings of the same neurons."""

import warnings
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from torch import Tensor

from cornn_lightning.analysis.connections import objection_to, tested, untested
from cornn_lightning.analysis.evidence import warn_if_light_is_missing
from cornn_lightning.analysis.weight_errors import WeightErrors
from cornn_lightning.data.screening import as_fitted
from cornn_lightning.data.trials import Trials
from cornn_lightning.datamodules.recording import RecordingDataModule
from cornn_lightning.errors import CORNNWarning, InputError
from cornn_lightning.evaluation import weight_correlation
from cornn_lightning.evaluation.answers import ENOUGH_R
from cornn_lightning.fitting.placement import options_for
from cornn_lightning.fitting.trainer import as_guest, quiet_trainer
from cornn_lightning.memory import explaining_memory
from cornn_lightning.model.inference.latent_filter import parts_of
from cornn_lightning.module import CORNN
from cornn_lightning.optim.precision import own_precision

if TYPE_CHECKING:
    from pandas import DataFrame

_CHEAP_REGRESSION = 400  # regressors; with more, the weights' errors would cost much of the fit's time


def describe_weights(
    model: CORNN, trials: Trials, halves: float | None = None, *, only_if_cheap: bool = False
) -> dict[str, Any]:
    """``metrics["weights"]``, with ``expected_r`` only where the weights' errors hold, as for ``p`` and ``q``.

    Its square is the share of the weights' variance that the true weights explain. That is blind to a change in
    time, so the correlation ``c`` of two refitted ``halves`` caps it at ``2c / (1 + c)`` (Spearman and Brown).
    The cap alone is no estimate, since the halves share their bias.
    """
    found = {"expected_r": None, "halves": halves, "more_frames": None, "refitted": halves is not None}
    is_too_costly = only_if_cheap and model.n_neurons + model.n_inputs > _CHEAP_REGRESSION
    if is_too_costly or model.state_estimate.has_memory or _pairs(model, trials).sum() < 2:
        return found
    if objection_to(errors := WeightErrors(model, trials), model, trials):
        return found
    share = errors.signal_share(n_axes := int(model.measurement.active.sum()) + model.n_inputs)
    if halves is not None:
        share = min(share, 2 * halves / (1 + halves) if halves > 0 else 0)
    odds = (errors.information / errors.ridge)[model.measurement.active].median(0).values[-n_axes:].cpu()
    return found | {"expected_r": share**0.5, "more_frames": _more_frames(share, odds, trials.n_frames)}


def _more_frames(share: float, odds: Tensor, n_frames: int) -> int | None:
    """With ``k`` times the frames, ``r^2 = mean(k odds / (1 + k odds))`` over the Hessian's axes."""
    if share >= ENOUGH_R**2:
        return 0
    factors = torch.logspace(-12, 12, 2401, dtype=torch.float64)
    shares = (1 - 1 / (1 + factors.outer(odds.double()))).mean(1)
    now, needed = np.interp([share, ENOUGH_R**2], shares, factors)
    return int(float(f"{max(needed / now - 1, 0.01) * n_frames + 1:.2g}")) if now < needed < 1000 * now else None


def _pairs(model: CORNN, trials: Trials) -> Tensor:
    active = model.measurement.active.cpu()
    pairs = active[:, None] & active & ~torch.eye(len(active), dtype=torch.bool)
    if (together := model.recorded_together) is not None:
        pairs &= together > 0
    for group in trials.copies:
        pairs[np.ix_(group, group)] = False
    return pairs


@torch.no_grad()
def _factor_correlation(first: CORNN, second: CORNN) -> float:
    """Of two low-rank models' weights between different fitted neurons, without forming them."""
    active, networks = first.measurement.active, [parts_of(model).network for model in (first, second)]
    factors = [(network.loadings[active].double(), network.readout[active].double()) for network in networks]
    factors.append((torch.ones_like(factors[0][0][:, :1]),) * 2)
    # The sums over i != j of the products of any two of W_1, W_2 and 1.
    sums = torch.tensor(
        [
            [float(((m.T @ p) * (n.T @ q)).sum() - (m * n).sum(1) @ (p * q).sum(1)) for p, q in factors]
            for m, n in factors
        ],
        dtype=torch.float64,
    )
    covariance = sums[:2, :2] - sums[:2, 2].outer(sums[:2, 2]) / sums[2, 2]
    return float((covariance[0, 1] / covariance.diagonal().prod().sqrt()).nan_to_num(0, 0, 0))


def _refitted(model: CORNN, trials: Trials) -> CORNN:
    twin = model.untrained_twin()
    with as_guest():
        quiet_trainer(100, **options_for(trials.device)).fit(twin, RecordingDataModule(trials, validation=0))
    twin.trainer = None
    return twin.to(trials.device)


@explaining_memory()
@own_precision()
def reliability(model: CORNN, activity: Any, inputs: Any = None, *, stimulation: Any = None) -> float:
    """The correlation between the weights from two halves of the data, which is also kept in ``model.metrics``.

    The halves are every other trial, or the first and the second half of a continuous recording. Each is fitted
    anew, in the model's units and with its time constants, and rows are scaled as in ``effective_weight``.
    It becomes ``metrics["weights"]["halves"]``, which the verdict then uses. At low rank it says only whether
    the description of the dynamics repeats, which is no evidence of wiring, and that entry is left as it is.
    """
    trials, _ = as_fitted(model.trials_of(activity, inputs, stimulation, 2), model.metrics)
    warn_if_light_is_missing(model, trials)
    if model.rank is not None:
        model.metrics["reliability"] = _factor_correlation(*(_refitted(model, half) for half in trials.halves()))
        return model.metrics["reliability"]
    pairs = _pairs(model, trials)
    first, second = (_refitted(model, half).effective_weight.cpu()[pairs] for half in trials.halves())
    model.metrics["reliability"] = found = float(weight_correlation(first, second)) if len(first) > 1 else 0.0
    model.metrics["weights"] = describe_weights(model, trials, found)
    return found


@explaining_memory()
@own_precision()
def compare(
    model: CORNN,
    first: Any,
    second: Any,
    first_inputs: Any = None,
    second_inputs: Any = None,
    *,
    stimulation: Any = None,
) -> "DataFrame":
    """Which connections differ between two recordings, or two conditions, of the same neurons.

    Each is fitted anew in the model's units and with its time constants, so that the weights can be compared.

    Args:
        model: Best fitted to both.
        first: What ``fit`` takes.
        second: The same, with no frame in common.
        first_inputs: Needed if the model has inputs.
        second_inputs: Likewise.
        stimulation: A pair: what was delivered during ``first`` and during ``second``, each as for ``fit`` or
            ``None``.

    Returns:
        As ``model.connections`` without ``same_frame``, with ``weight_first``, ``weight_second`` and their
        ``difference``, second less first.
    """
    lights, tables = (None, None) if stimulation is None else stimulation, []
    if not isinstance(lights, tuple | list) or len(lights) != 2:
        raise InputError("stimulation must be a pair here: (that of first, that of second). Either may be None.")
    parts = [
        model.trials_of(*part, 2)
        for part in zip((first, second), (first_inputs, second_inputs), lights, strict=True)
    ]
    if not any(trials.has_stimulation for trials in parts):
        warn_if_light_is_missing(model, parts[0])
    for trials in parts:
        twin = _refitted(model, as_fitted(trials, model.metrics)[0])
        twin.metrics["settings"] = model.metrics.get("settings", {})
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", CORNNWarning)
            tables.append(twin.connections(trials))
    both = tables[0].merge(tables[1], on=["source", "target"], suffixes=("_first", "_second"))
    table = both[["source", "target", "weight_first", "weight_second"]]
    table = table.assign(difference=both.weight_second - both.weight_first)
    if model.rank is not None:
        return untested(table, "difference")
    errors = np.hypot(both.standard_error_first, both.standard_error_second).to_numpy()
    return tested(table, "difference", errors, tables[0].attrs["withheld"] or tables[1].attrs["withheld"])
