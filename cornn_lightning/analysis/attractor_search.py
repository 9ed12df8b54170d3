"""What a network settles on: points, cycles and slow manifolds.

Runs without noise give the points and the cycles. But a fitted ring or line is never flat: it is a chain of
shallow wells, or it creeps. So noisy runs say which of those are one manifold, which the noise crosses freely.
"""

from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
import torch
from scipy.cluster.hierarchy import fcluster, linkage
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components
from torch import Tensor

from cornn_lightning.analysis.evidence import warn_if_linear, warn_if_unsupported
from cornn_lightning.analysis.fates import Fate, fates
from cornn_lightning.analysis.slow_modes import INSIDE, Loop, SlowModes
from cornn_lightning.analysis.states import Components, constant_inputs, frozen_network, recorded_paths
from cornn_lightning.data.checks import positive_integer
from cornn_lightning.memory import explaining_memory
from cornn_lightning.model import DynamicalModel
from cornn_lightning.optim.precision import own_precision

_SAMPLES, _LEAST_RUNS = 160, 8  # in each noisy run, and for the shape of a manifold
_BINS = 24
_DEEP = 6.5  # the gap between two time scales that marks wells; on a flat line or ring it is 4 at most
_WIDE = 0.5  # of the recording's spread: the least extent of a manifold
_SLOW = 3  # how many times as long the state takes along a line as across it


@dataclass(frozen=True, eq=False)
class Attractor:
    """One of the sets on which a network settles.

    Attributes:
        kind: ``"point"``, ``"cycle"``, ``"manifold"``, or ``"chaos"`` for a motion that neither stops nor repeats.
        share: Of the starting states that end on it.
        distance: The root mean square distance of its states from the nearest recorded one, over the recording's
            spread. Above about 0.5 it is an extrapolation.
        shape: Of a manifold: ``"ring"`` or ``"line"``.
        period: Of a cycle: in seconds if ``dt`` is known, and else in frames.
        is_supported: Whether the network beat a linear system on held-out data; ``None`` if that was not tested.
        states: ``(states, neurons)`` in the user's units, in their order along it.
    """

    kind: str
    share: float
    distance: float
    shape: str | None
    period: float | None
    is_supported: bool | None
    states: Tensor = field(repr=False)


class _Found(NamedTuple):
    """With the fates that it stands for."""

    fate: Fate
    members: list[int]
    shape: str | None = None


@torch.no_grad()
@explaining_memory()
@own_precision()
def attractors(
    model: DynamicalModel,
    activity: Any,
    inputs: Any = None,
    *,
    n_starts: int = 256,
    n_steps: int = 2000,
    seed: int = 0,
) -> list[Attractor]:
    """The attractors that runs from recorded states reach, the most often reached first.

    Args:
        activity: What ``fit`` takes. Runs start from the states that the model infers in random frames.
        inputs: One value for each input, held constant; zero if absent.
        n_starts: The runs. An attractor is found only if one starts in its basin.
        n_steps: The frames in a run. A cycle must repeat within half of them.
        seed: For the frames and the noise.
    """
    n_starts, n_steps = positive_integer("n_starts", n_starts), positive_integer("n_steps", n_steps, 16)
    if not warn_if_unsupported(model, "attractors"):
        warn_if_linear(model)
    network = frozen_network(model, drive := constant_inputs(model, inputs))
    rates, lengths = recorded_paths(model, activity)
    recorded, seed = network.to_state(rates.double()), positive_integer("seed", seed, 0)
    starts = recorded[np.random.default_rng(seed).permutation(len(recorded))[:n_starts]]
    # A few states span too little to see a motion in, so their runs help out.
    spanning = [recorded]
    for _ in range(_SAMPLES // len(recorded)):
        spanning.append(network.advance(spanning[-1], network.currents_at(spanning[-1], drive)))
    view, spacing = Components(torch.cat(spanning)), max(n_steps // (2 * _SAMPLES), 1)
    runs, ends = _noisy_runs(model, starts, drive, view, spacing, seed)
    found, which = fates(network, torch.cat([starts, ends]), drive, view, n_steps)
    first, last = which.cpu().numpy().reshape(2, -1)
    traffic = coo_array((np.ones(len(first)), (first, last)), (len(found), len(found)))
    count, groups = connected_components(traffic, directed=False)
    loop, listed = Loop(view(recorded), lengths), []
    leak = 1 - (1 - float(model.alpha[model.measurement.active].median())) ** spacing
    is_supported = (model.metrics.get("dynamics") or {}).get("nonlinear")
    for group in range(count):
        # The most often reached come first.
        members = sorted(np.flatnonzero(groups == group).tolist(), key=lambda index: -np.sum(last == index))
        own = runs[torch.from_numpy(groups[first] == group)]
        for fate, merged, shape in _merged({index: found[index] for index in members}, own, view, loop, leak):
            distance = float(torch.cdist(view(fate.states), view(recorded)).amin(1).square().mean().sqrt())
            share, period = float(np.isin(first, merged).mean()), fate.period and fate.period * (model.dt or 1.0)
            states = model.possible(model.measurement.decode_leaking(fate.states, network.kind)).to(rates)
            listed += [Attractor(fate.kind, share, distance, shape, period, is_supported, states)] * (share > 0)
    return sorted(listed, key=lambda each: -each.share)


def _noisy_runs(
    model: DynamicalModel, starts: Tensor, drive: Tensor | None, view: Components, spacing: int, seed: int
) -> tuple[Tensor, Tensor]:
    """Their samples, and their last states. A model without fitted noise has none in them."""
    network, generator, samples = model.network, torch.Generator().manual_seed(seed), []
    states, drive = starts.to(network.dtype), None if drive is None else drive.to(network.dtype)
    for _ in range(_SAMPLES):
        for _ in range(spacing):
            states = network.advance(states, network.currents_at(states, drive))
            states += model.noise.draw((len(states),), generator) if len(model.noise.private) else 0
        samples.append(view(states.double()))
    return torch.stack(samples, 1), states.double()


def _merged(found: dict[int, Fate], runs: Tensor, view: Components, loop: Loop, leak: float) -> Iterator[_Found]:
    """The attractors among some fates between which these noisy runs ``(runs, samples, coordinates)`` pass."""
    is_wide = len(runs) >= _LEAST_RUNS and bool(runs.var((0, 1)).sum() > _WIDE**2)
    labels = _wells(torch.cat([view(fate.states[:1]) for fate in found.values()]), runs)
    for label in set(labels):
        own = {index: fate for (index, fate), each in zip(found.items(), labels, strict=True) if each == label}
        is_whole, kinds = is_wide and len(own) == len(found), {fate.kind for fate in own.values()}
        ends = torch.cat([view(fate.states) for fate in own.values()])
        is_chain = bool(torch.cdist(ends, ends).max() > _WIDE)
        ring = loop.ring() if is_whole else None
        # The recording shows the ring. The network has it if its runs end around it, or on it and noisy ones stay.
        is_held = ring is not None and _stay_on(ring, ends) and (is_chain or _stay_on(ring, runs.flatten(0, 1)))
        if "chaos" in kinds:  # which passes near points and cycles
            yield _Found(next(fate for fate in own.values() if fate.kind == "chaos"), list(own))
        elif ring is not None and is_held and not ("cycle" in kinds and _circles(runs, loop)):
            yield _Found(Fate("manifold", view.states_at(ring)), list(own), "ring")
        elif kinds != {"point"}:
            yield from (_Found(fate, [index]) for index, fate in own.items())
        elif is_chain or (is_whole and _is_slow_line(runs, leak)):
            states = runs.flatten(0, 1) if is_whole else ends
            parts = states[Components(states, 1)(states)[:, 0].argsort()].tensor_split(min(_BINS, len(states)))
            line = torch.stack([part.mean(0) for part in parts])
            yield _Found(Fate("manifold", view.states_at(line)), list(own), "line")
        else:  # wells that the noise blurs into one
            yield _Found(next(iter(own.values())), list(own))


def _wells(points: Tensor, runs: Tensor) -> list[int]:
    """A label for each of these points, which is the same for those between which the runs pass freely."""
    if len(points) > 1:
        modes = SlowModes(runs.flatten(0, 1), [runs.shape[1]] * len(runs))
        gaps = (modes.times[:-1] / modes.times[1:])[: len(points) - 1]
        if (gaps > _DEEP).any():
            count = int(gaps.argmax()) + 1
            tree = linkage(modes(points)[:, :count].cpu().numpy(), "average")
            return fcluster(tree, count + 1, "maxclust").tolist()
    return [0] * len(points)


def _stay_on(ring: Tensor, states: Tensor) -> bool:
    """Whether these are nearer to it than to its middle. Of several wells, one may stray."""
    is_inside = (states - ring.mean(0)).norm(dim=1) < torch.cdist(states, ring).amin(1)
    return int(is_inside.sum()) <= max(INSIDE * len(states), len(states) > 3)


def _circles(runs: Tensor, loop: Loop) -> bool:
    """Whether runs keep their phase: in the time of a turn, the noise moves them by less than half a turn."""
    turns = loop(runs.flatten(0, 1)).angle().view(runs.shape[:2]) / (2 * torch.pi)
    turned = ((turns.diff() + 0.5) % 1 - 0.5).sum(1)
    return bool(4 * turned.var() < turned.mean().abs())


def _is_slow_line(paths: Tensor, leak: float) -> bool:
    """Whether one direction has twice the variance of the next, and forgets far more slowly.

    Where there is no next, that is the ``leak`` between two samples.
    """

    def rate(part: Tensor) -> float:
        return float(part.diff(dim=1).square().mean((0, 1)).sum() / (2 * part.var((0, 1)).sum()))

    along, across = Components(paths.flatten(0, 1), 2)(paths).chunk(2, 2)
    return bool(along.var() > 2 * across.var()) and _SLOW * rate(along) < (
        rate(across) if across.var() > 1e-6 else leak
    )
