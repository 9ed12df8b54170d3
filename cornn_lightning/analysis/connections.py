"""Each connection with its standard error, and the difference between two sets of them."""

from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from scipy.special import ndtr
from scipy.stats import false_discovery_control

from cornn_lightning.analysis.evidence import NOT_WIRING, warn_if_light_is_missing, warn_if_unsupported
from cornn_lightning.analysis.same_frame import same_frame
from cornn_lightning.analysis.weight_errors import WeightErrors
from cornn_lightning.data.profile import coverage_of, frames_together
from cornn_lightning.data.screening import as_fitted
from cornn_lightning.data.trials import Trials
from cornn_lightning.errors import InputError, TooLargeError, warn
from cornn_lightning.evaluation.residuals import HARMLESS_NOISE, target_noise
from cornn_lightning.memory import explaining_memory
from cornn_lightning.model import DynamicalModel
from cornn_lightning.optim.precision import own_precision

if TYPE_CHECKING:
    from pandas import DataFrame

MOST_NEURONS = 5000
_FEWEST_STEPS = 16
AMONG_THE_RECORDED = (
    "A connection is one among the recorded neurons: a path through neurons that were not recorded, or input from "
    "them, can look like one."
)


@explaining_memory()
@own_precision()
def connections(
    model: DynamicalModel, activity: Any, inputs: Any = None, *, stimulation: Any = None
) -> "DataFrame":
    """A row for each pair of fitted neurons, the best supported first. Copies of one cell are no such pair.

    The columns are ``source`` and ``target``, which hold ``neuron_ids``; ``weight``; its ``standard_error``, which
    allows for the ridge; ``z``; the two-sided ``p``; Benjamini and Hochberg's ``q``;
    and ``same_frame``, the coupling that is faster than a frame, which has no direction. If neurons are absent
    from some trials there is also ``frames_together``, and a pair without any has an infinite error and ``z = 0``.

    ``attrs["caution"]`` says what a connection can mean. Where ``p`` and ``q`` would not hold they are NaN, and
    there is a warning with the reason, which is also ``attrs["withheld"]``. ``z`` still ranks the connections.

    Low-rank weights describe the dynamics and not the wiring. They come largest first, and ``standard_error``,
    ``z``, ``p`` and ``q`` are NaN. To ask which neuron drives which, fit with ``rank="full"``.

    Args:
        activity: The data that the model was fitted to.
        inputs: Needed if the model has inputs.
        stimulation: As for ``fit``.
    """
    from pandas import DataFrame

    trials = model.trials_of(activity, inputs, stimulation, model.stride + 1)
    if model.n_neurons > MOST_NEURONS:
        raise TooLargeError(
            f"A table of the connections of {model.n_neurons} neurons would have {model.n_neurons**2:,} rows. "
            f"Fit at most {MOST_NEURONS} neurons, or read model.recurrent_weight."
        )
    if trials.n_pairs(model.stride) < _FEWEST_STEPS:
        raise InputError(f"Standard errors need {_FEWEST_STEPS} steps or more. Give the data that were fitted.")
    trials, _ = as_fitted(trials, model.metrics)
    warn_if_unsupported(model, "connections")
    warn_if_light_is_missing(model, trials)
    active, weight = model.measurement.active.cpu(), model.recurrent_weight.cpu()
    listed = active[:, None] & active
    listed.diagonal().logical_and_(weight.diagonal().any())
    for group in trials.copies:
        listed[np.ix_(group, group)] &= torch.eye(len(group), dtype=torch.bool)
    target, source = listed.nonzero().numpy().T
    are_numbers = all(isinstance(name, int) for name in model.neuron_ids)
    names = np.array(model.neuron_ids, dtype=None if are_numbers else object)
    table = DataFrame(
        {"source": names[source], "target": names[target], "weight": weight[listed].double().numpy()}
    )
    last, coverage = {"same_frame": same_frame(trials).cpu()[listed].numpy()}, coverage_of(trials)
    if any(absent for _, absent in coverage):
        last["frames_together"] = frames_together(coverage, model.n_neurons)[listed].numpy()
    if model.rank is not None:
        return untested(table, "weight", **last)
    errors = WeightErrors(model, trials)
    objection, held_out = objection_to(errors, model, trials), model.metrics.get("held_out") or {}
    if held_out.get("coupling_helps") is False or held_out.get("shared_signal_suffices"):
        objection = "no coupling beyond common input was found"
    standard_error = (
        (errors.standard_errors() if objection else errors.own_standard_errors()).cpu()[listed].double().numpy()
    )
    if "frames_together" in last:
        standard_error[last["frames_together"] == 0] = np.inf
    return tested(table, "weight", standard_error, objection, **last)


def tested(
    table: "DataFrame", column: str, standard_error: Any, objection: str | None, **last: Any
) -> "DataFrame":
    """The table with ``standard_error``, ``z``, ``p`` and ``q`` for a column, from the largest ``|z|`` down.

    Given an ``objection`` to them, ``p`` and ``q`` are NaN. The ``last`` columns follow them.
    """
    z = table[column].to_numpy() / np.maximum(standard_error, 1e-30)
    p = np.nan if objection else 2 * ndtr(-np.abs(z))
    tests = {"p": p, "q": np.nan if objection else false_discovery_control(p)}
    table = table.assign(standard_error=standard_error, z=z, **tests, **last)
    table = table.sort_values("z", key=abs, ascending=False, kind="stable", ignore_index=True)
    table.attrs = {"caution": AMONG_THE_RECORDED, "withheld": objection}
    if objection:
        warn(withheld := f"There is no p or q, since {objection}. z serves only to rank.")
        table.attrs["caution"] = f"{withheld} {AMONG_THE_RECORDED}"
    return table


def untested(table: "DataFrame", column: str, **last: Any) -> "DataFrame":
    """The columns of :func:`tested` for low-rank weights, from the largest size of ``column`` down."""
    table = table.assign(**dict.fromkeys(("standard_error", "z", "p", "q"), np.nan), **last)
    table = table.sort_values(column, key=abs, ascending=False, kind="stable", ignore_index=True)
    warn(caution := f"There is no standard error, p or q. {NOT_WIRING}")
    table.attrs = {"caution": caution, "withheld": "the network has low rank"}
    return table


def objection_to(errors: WeightErrors, model: DynamicalModel, trials: Trials) -> str | None:
    """Why these errors would not hold, and with them p, q and the expected r, if they would not."""
    if model.state_estimate.has_memory or model.stride > 1 or target_noise(model, trials) > HARMLESS_NOISE:
        return "measurement noise biases the weights by more than their standard errors allow for"
    if model.is_constrained:
        return "the standard errors are those of a fit without constraints"
    if model.objective()[0] != "adaptive":
        return "the standard errors are too small under any loss but the adaptive one"
    if errors.persistence() > 2:
        return "the model's errors last from frame to frame, as they do under input that was not recorded"
    return None
