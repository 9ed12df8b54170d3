"""Whether the weights repeat: in two halves of the data, or in two recordings of the same neurons."""

import warnings
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from torch import Tensor

from cornn_lightning.analysis.connections import tested, untested
from cornn_lightning.analysis.evidence import warn_if_light_is_missing
from cornn_lightning.analysis.weight_errors import WeightErrors
from cornn_lightning.data.folds import spread_sample
from cornn_lightning.data.screening import as_fitted
from cornn_lightning.data.trials import Trials
from cornn_lightning.datamodules.recording import RecordingDataModule
from cornn_lightning.errors import CORNNWarning, InputError
from cornn_lightning.evaluation import weight_correlation
from cornn_lightning.evaluation.answers import ENOUGH_R
from cornn_lightning.fitting.trainer import as_guest, quiet_trainer
from cornn_lightning.model.inference.latent_filter import parts_of
from cornn_lightning.module import CORNN
from cornn_lightning.optim.precision import own_precision
from cornn_lightning.solvers.linearization import Linearization, linearize

if TYPE_CHECKING:
    from pandas import DataFrame

_SAMPLED_NEURONS, _SAMPLED_VALUES = 64, 2**23
_MISFIT = 1.5
_CHEAP_REGRESSION = 400  # regressors; with more, the directions that the solver counted have to do


def describe_weights(
    model: CORNN, trials: Trials, fit: Linearization | None = None, refitted: float | None = None
) -> dict[str, Any]:
    """``metrics["weights"]``: how well the data set the weights, if the model is right.

    With ``c`` the correlation of two ``halves``, ``sqrt(2c / (1 + c))`` estimates r. So does the share of the
    weights' variance that is not noise, which is blind to a change in time. ``expected_r`` is the smaller.
    Unless the halves were ``refitted``, it ``may_be_lower`` where the errors are not as the model says, or the
    fit wandered.
    """
    pairs, active = _pairs(model, trials), model.measurement.active.cpu()
    if pairs.sum() < 2:
        return {"expected_r": None, "halves": None, "more_frames": None}
    some, n_axes = spread_sample(active, _SAMPLED_NEURONS), int(active.sum()) + model.n_inputs
    errors = WeightErrors(model, linearize(model, trials, fit, _SAMPLED_VALUES), some)
    signal, share = errors.signal_shares(n_axes)
    if (halves := refitted) is None:
        scale = model.alpha.cpu()[some, None]
        halves = float(weight_correlation(*((half * scale)[pairs[some]] for half in errors.halves())))
        # Both steps start from these weights, and so share their errors. Only signal can truly repeat.
        halves = min(max(halves, 0.0), signal / (2 - signal))
    # Near 0, the root magnifies the sampling error of a correlation, so the halves get the benefit of it.
    at_most = max(halves + float(errors.set_by_data.sum().clamp(min=1000)) ** -0.5, 0)
    share = min(share, 2 * at_most / (1 + at_most))
    odds = (errors.information / errors.ridge).median(0).values[-n_axes:]
    return {
        "expected_r": share**0.5,
        "halves": halves,
        "more_frames": _more_frames(share, odds, trials.n_frames),
        "refitted": refitted is not None,
        "may_be_lower": refitted is None and (errors.fit.excess > _MISFIT or model.solver.outcome().stalled),
    }


def describe_fitted_weights(model: CORNN, trials: Trials) -> dict[str, Any]:
    """The same right after a fit, at little cost beside it."""
    fit, model.solver.linearization, model.solver.keeps_linearization = model.solver.linearization, None, False
    if model.n_neurons + model.n_inputs <= _CHEAP_REGRESSION or model.infers_rates:
        return describe_weights(model, trials, fit)
    share = model.solver.outcome().constrained_directions / (int(model.measurement.active.sum()) + model.n_inputs)
    more = _more_frames(share, torch.ones(1), trials.n_frames)
    return {"expected_r": share**0.5, "halves": None, "more_frames": more}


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
        quiet_trainer(max_epochs=100).fit(twin, RecordingDataModule(trials, validation=0))
    twin.trainer = None
    return twin


@own_precision()
def reliability(model: CORNN, activity: Any, inputs: Any = None, *, stimulation: Any = None) -> float:
    """The correlation between the weights from two halves of the data, which is also kept in ``model.metrics``.

    The halves are every other trial, or the first and the second half of a continuous recording. Each is fitted
    anew, in the model's units and with its time constants, and rows are scaled as in ``effective_weight``.
    It takes the place of ``fit``'s quick estimate in ``metrics["weights"]``. At low rank it says only whether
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
    model.metrics["weights"] = describe_weights(model, trials, refitted=found)
    return found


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
