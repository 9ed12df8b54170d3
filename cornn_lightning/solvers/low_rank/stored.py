"""A run's state as lists of tensors and plain values, which a checkpoint can hold safely."""

from dataclasses import fields
from typing import Any

from torch import Tensor

from cornn_lightning.model.dynamics import Transition
from cornn_lightning.model.inference.beliefs import Pace
from cornn_lightning.model.inference.chain import Marginals
from cornn_lightning.solvers.low_rank.neurons import Anchor, Quadratic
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


def progress_from(plain: dict[str, Any], network: Transition) -> Progress:
    found = {name: _beside(part, network) for name, part in plain.items()}
    for name, kind in (("belief", Marginals), ("goal", Marginals), ("anchor", Anchor), ("pace", Pace)):
        found[name] = found[name] and kind(*found[name])
    return Progress(**found | {"summary": plain["summary"] and summary_from(plain["summary"], network)})
