"""Each connection with its standard error, and the difference between two sets of them."""

from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from scipy.stats import false_discovery_control, norm

from cornn_lightning.analysis.evidence import warn_if_unsupported
from cornn_lightning.analysis.weight_errors import WeightErrors
from cornn_lightning.data.screening import as_fitted
from cornn_lightning.data.trials import Trials
from cornn_lightning.errors import InputError, TooLargeError, warn
from cornn_lightning.evaluation.residuals import HARMLESS_NOISE, target_noise
from cornn_lightning.model import DynamicalModel
from cornn_lightning.model.observer import Observer
from cornn_lightning.optim.precision import own_precision

if TYPE_CHECKING:
    from pandas import DataFrame

MOST_NEURONS = 5000
_FEWEST_STEPS = 16


@own_precision()
def connections(model: DynamicalModel, activity: Any, inputs: Any = None) -> "DataFrame":
    """A row for each pair of fitted neurons, the best supported first. Copies of one cell are no such pair.

    The columns are ``source`` and ``target``, which hold ``neuron_ids``; ``weight``; its ``standard_error``, which
    allows for correlation in time and for the ridge; ``z``; the two-sided ``p``; and Benjamini and Hochberg's
    ``q``. Where the errors are known to be too small for this kind of model, there is a warning, which is also
    kept as ``attrs["caution"]``.

    Args:
        activity: The data that the model was fitted to.
        inputs: Needed if the model has inputs.
    """
    from pandas import DataFrame

    trials = Trials.build(activity, inputs, least_frames=model.stride + 1)
    if model.n_neurons > MOST_NEURONS:
        raise TooLargeError(
            f"A table of the connections of {model.n_neurons} neurons would have {model.n_neurons**2:,} rows. "
            f"Fit at most {MOST_NEURONS} neurons, or read model.recurrent_weight."
        )
    if trials.n_pairs(model.stride) < _FEWEST_STEPS:
        raise InputError(f"Standard errors need {_FEWEST_STEPS} steps or more. Give the data that were fitted.")
    trials, _ = as_fitted(trials, model.metrics)
    warn_if_unsupported(model, "connections")
    active, weight = model.measurement.active.cpu(), model.recurrent_weight.cpu()
    listed = active[:, None] & active
    listed.diagonal().logical_and_(weight.diagonal().any())
    for group in trials.copies:
        listed[np.ix_(group, group)] &= torch.eye(len(group), dtype=torch.bool)
    target, source = listed.nonzero().numpy().T
    are_numbers = all(isinstance(name, int) for name in model.neuron_ids)
    names = np.array(model.neuron_ids, dtype=None if are_numbers else object)
    errors = WeightErrors(model, trials).standard_errors()[listed]
    columns = {"source": names[source], "target": names[target], "weight": weight[listed].double().numpy()}
    table = tested(DataFrame(columns), "weight", errors.double().numpy())
    if caution := _caution(model, trials):
        table.attrs["caution"] = caution
        warn(caution)
    return table


def tested(table: "DataFrame", column: str, standard_error: Any) -> "DataFrame":
    """The table with ``standard_error``, ``z``, ``p`` and ``q`` for a column, from the largest ``|z|`` down."""
    z = table[column].to_numpy() / np.maximum(standard_error, 1e-30)
    p = 2 * norm.sf(np.abs(z))
    table = table.assign(standard_error=standard_error, z=z, p=p, q=false_discovery_control(p))
    return table.sort_values("z", key=abs, ascending=False, kind="stable", ignore_index=True)


def _caution(model: DynamicalModel, trials: Trials) -> str | None:
    advice = "Use z to rank the connections, and do not quote p or q."
    if isinstance(model.state_estimate, Observer):
        return (
            f"Behind measurement noise the weights are shrunk, and their standard errors are approximate. {advice}"
        )
    if model.state_estimate.has_memory or model.stride > 1:
        return (
            "These errors say how well the weights would repeat in a like recording. Noise and neurons that were "
            f"not recorded bias them, so their intervals need not hold the true connections. {advice}"
        )
    if target_noise(model, trials) > HARMLESS_NOISE:
        return f"The recording has measurement noise, which biases this model's weights. {advice}"
    if model.is_constrained:
        return f"The standard errors are those of a fit without constraints. {advice}"
    if model.objective()[0] != "adaptive":
        return f"Under any loss but the adaptive one, these standard errors are a little too small. {advice}"
    return None
