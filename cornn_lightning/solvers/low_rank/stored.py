"""A run's state as lists of tensors and plain values, which a checkpoint can hold safely."""

from dataclasses import fields
from typing import Any

from torch import Tensor

from cornn_lightning.model.dynamics import Transition
from cornn_lightning.model.inference.beliefs import Pace
from cornn_lightning.model.inference.chain import Marginals
from cornn_lightning.model.inference.tuning import Parts
from cornn_lightning.solvers.low_rank.neurons import FLOOR, Anchor, Quadratic
from cornn_lightning.solvers.low_rank.rounds import Progress
from cornn_lightning.solvers.low_rank.summary import Summary


def as_plain(part: Any) -> Any:
    if isinstance(part, Progress):
        return {field.name: as_plain(getattr(part, field.name)) for field in fields(part)}
    return [as_plain(item) for item in part] if isinstance(part, tuple) else part


def _beside(part: Any, network: Transition) -> Any:
    if isinstance(part, list):
        return [_beside(item, network) for item in part]
    return part.to(network.device) if isinstance(part, Tensor) else part


def summary_from(plain: list[Any], network: Transition) -> Summary:
    tuning, noise, squares, basis, *rest = _beside(plain, network)
    return Summary(Quadratic(*tuning), Quadratic(*noise), squares, basis.to(network.dtype), *rest)


def tuning_covariance(state: dict[str, Any], parts: Parts) -> Tensor | None:
    """``(neurons, rank + 4, rank + 4)`` from a solver's state, with the floor as a share of the present range."""
    if "summary" not in state:
        return None
    sensor, tuning = parts.sensor, summary_from(state["summary"], parts.network).tuning
    units = sensor.active.unsqueeze(1).expand_as(tuning.center).double()
    span = Anchor(*_beside(state["anchor"], parts.network)).span
    units[:, FLOOR] *= 0 if sensor.is_multiplicative else span / (2 * sensor.scale)
    return tuning.precision.inverse() * units.unsqueeze(1) * units.unsqueeze(2)


def progress_from(plain: dict[str, Any], network: Transition) -> Progress:
    found = {name: _beside(part, network) for name, part in plain.items()}
    for name, kind in (("belief", Marginals), ("goal", Marginals), ("anchor", Anchor), ("pace", Pace)):
        found[name] = found[name] and kind(*found[name])
    return Progress(**found | {"summary": plain["summary"] and summary_from(plain["summary"], network)})
