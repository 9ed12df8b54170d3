"""Where runs without noise end: at a point, on a cycle, or nowhere."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from cornn_lightning.analysis.speed_minima import minimize_speed
from cornn_lightning.model.dynamics import Transition

_STRETCHES = 8
_AT_REST, _SAME = 1e-3, 0.05  # of the recording's spread
_CLOSED, _KEPT = 0.05, 0.9  # of an orbit's size: how near it must return, and how much it must keep
_WINDINGS = 3  # a longer path than so many times its extent does not creep


class Fate(NamedTuple):
    """``states`` are of the leaking variable, and ``period`` is in frames."""

    kind: str
    states: Tensor
    period: float | None = None


def fates(
    network: Transition, states: Tensor, drive: Tensor | None, view: Callable[[Tensor], Tensor], n_steps: int
) -> tuple[list[Fate], Tensor]:
    """The distinct fates of these states, and the index of each one's. ``view`` gives a few coordinates."""

    def step(states: Tensor) -> Tensor:
        return network.advance(states, network.currents_at(states, drive))

    states, moving, paths = states.clone(), torch.arange(len(states), device=states.device), list[Tensor]()
    for _ in range(_STRETCHES):
        some, path = states[moving], []
        for _ in range(max(n_steps // _STRETCHES, 2) if len(moving) else 0):
            path.append(view(some := step(some)))
        if path:
            states[moving], paths = some, [*paths[1 - _STRETCHES // 2 :], torch.stack(path, 1)]
            goes_on = (paths[-1] - paths[-1][:, -1:]).norm(dim=2).amax(1) > _AT_REST
            moving, paths = moving[goes_on], [each[goes_on] for each in paths]

    found: list[Fate] = []
    which = torch.full((len(states),), -1, device=states.device)
    for row, course in zip(moving.tolist(), torch.cat(paths, 1), strict=True):
        if (motion := _motion(course.cpu())) is None:
            continue
        reach = max(_SAME, 2 * float(course.diff(dim=0).norm(dim=1).max()))
        for index, fate in enumerate(found):
            if fate.kind == motion[0] and (
                motion[1] is None or (view(fate.states) - course[-1]).norm(dim=1).min() < reach
            ):
                which[row] = index
        if which[row] < 0:
            orbit = [states[row]]
            for _ in range(int(motion[1] or len(course))):
                orbit.append(step(orbit[-1]))
            which[row] = len(found)
            found.append(Fate(motion[0], torch.stack(orbit), motion[1]))

    rows = (which < 0).nonzero()[:, 0]
    points = minimize_speed(network, states[rows], drive, 40)[0] if len(rows) else states[:0]
    while len(rows):
        is_same = (view(points) - view(points[:1])).norm(dim=1) < _SAME
        is_same[0], which[rows[is_same]] = True, len(found)
        found.append(Fate("point", points[:1]))
        rows, points = rows[~is_same], points[~is_same]
    return found, which


def _motion(path: Tensor) -> tuple[str, float | None] | None:
    """The kind and the period of a path's lasting motion; ``None`` if it creeps or dies away."""
    early, late = (float((half - half.mean(0)).norm(dim=1).mean()) for half in path.chunk(2))
    back = path.flip(0) - path[-1]
    steps, distance = back.diff(dim=0), back.norm(dim=1)
    # How near each step back in time passes to the last state, once the path has been away.
    share = (-(back[:-1] * steps).sum(1) / steps.square().sum(1).clamp(min=1e-30)).clamp(0, 1)
    miss, extent = (back[:-1] + share[:, None] * steps).norm(dim=1), distance.max()
    miss[distance[:-1].cummax(0).values < extent / 2] = torch.inf
    returns = (miss < _CLOSED * extent + steps.square().sum(1) / extent / 2).nonzero()[:, 0].tolist()
    if not returns:
        return ("chaos", None) if steps.norm(dim=1).sum() > _WINDINGS * extent and late > early / 2 else None
    first = [frame for place, frame in enumerate(returns) if frame == returns[0] + place]
    nearest = first[int(miss[first].argmin())]
    is_kept = late > _KEPT * early or nearest > len(path) / 4
    return ("cycle", nearest + float(share[nearest])) if is_kept else None
