"""Smoothing and filtering, by Gauss-Newton steps on all frames at once."""

from typing import NamedTuple

import torch
from torch import Tensor

from cornn_lightning.model.inference import chain
from cornn_lightning.model.inference.chain import Links, Marginals
from cornn_lightning.model.inference.expansion import expand, with_image
from cornn_lightning.model.inference.frames import Frames
from cornn_lightning.model.inference.tuning import Parts, through_indicator

_WHITE_STEPS, _FILTER_STEPS, _MOST_STEPS = 2, 3, 40
TOLERANCE = 1e-4  # nats for each frame and latent
# Where no sample holds it, a linearisation that expands would take the variance so far that no step is accepted.
_DAMPING, _DAMPING_IN_GAPS = 1e-5, 1e-2
SHORTEST_STEP = 0.1


class Pace(NamedTuple):
    """For each frame, the change of the state that was last asked for, and the share of it that was made."""

    change: Tensor
    share: Tensor


def improved(
    parts: Parts, frames: Frames, belief: Marginals, links: Links, pace: Pace | None = None
) -> tuple[Marginals, Pace]:
    """A step toward the chain that was expanded around the belief. A frame that swings takes less of it."""
    links.now.diagonal(dim1=1, dim2=2).add_(torch.where(frames.is_gap, _DAMPING_IN_GAPS, _DAMPING))
    found = chain.filtered(links) if belief.lagged is None else chain.smoothed(links)
    rank, loadings = parts.network.rank, parts.network.loadings.double()
    change, share = found.mean[:, :rank], torch.ones_like(found.mean[:, :1])
    if pace is not None:
        swings = (pace.change * (2 * change + pace.change)).sum(1, keepdim=True) < 0
        share = (pace.share / 2).where(swings, (1.2 * pace.share).clamp(max=1))
    # The expansion holds while a typical current moves by less than the width of tanh.
    metric = loadings.T @ loadings / parts.sensor.active.sum()
    size = (change @ metric * change).sum(1, keepdim=True).sqrt()
    found = found._replace(mean=belief.mean + found.mean * (share / size.clamp(min=1)))
    if parts.indicator and found.lagged is not None:
        found.mean[:, rank:] = through_indicator(found.mean[:, :rank], parts.indicator, frames.follows)
    return found, Pace(change, share)


def between(first: Marginals, second: Marginals, share: float) -> Marginals:
    """A belief on the way from one to the other. The entropy is concave, so its mixture is a lower bound."""
    if share == 1:
        return second
    return Marginals(*(one + share * (other - one) for one, other in zip(first, second, strict=True)))  # type: ignore[operator, arg-type]


def _ignorance(parts: Parts, frames: Frames) -> Marginals:
    """What the training frames were like."""
    covariance = torch.eye(parts.network.rank, dtype=torch.float64, device=frames.follows.device)
    covariance = with_image(covariance, 1) if parts.indicator else covariance
    return Marginals(
        covariance.new_zeros(frames.length, len(covariance)), covariance.expand(frames.length, -1, -1)
    )


def _first_steps(parts: Parts, frames: Frames, belief: Marginals) -> Marginals:
    """With white noise. Until the state explains the slow part of the signal, that would pass for noise."""
    parts = parts._replace(own_noise=parts.own_noise.as_white())
    for _ in range(_WHITE_STEPS):
        belief, _ = improved(parts, frames, belief, expand(parts, frames, belief).links)
    return belief


def filtered(parts: Parts, frames: Frames) -> Marginals:
    """Each state, given the frames up to it. The steps are counted: a test of convergence would look ahead."""
    belief, pace = _first_steps(parts, frames, _ignorance(parts, frames)), None
    for _ in range(_FILTER_STEPS):
        belief, pace = improved(parts, frames, belief, expand(parts, frames, belief).links, pace)
    return belief


def smoothed(parts: Parts, frames: Frames, most_steps: int = _MOST_STEPS) -> tuple[Marginals, float]:
    """Each state, given all frames; and the evidence lower bound."""
    belief = _ignorance(parts, frames)
    belief = _first_steps(parts, frames, belief._replace(lagged=belief.covariance))
    links, bound = expand(parts, frames, belief)
    (goal, pace), length = improved(parts, frames, belief, links), 1.0
    for _ in range(most_steps):
        links, reached = expand(parts, frames, trial := between(belief, goal, length))
        gain = reached - bound
        if gain > 0:
            belief, bound = trial, reached
        if abs(gain) < TOLERANCE * frames.length * parts.network.rank or length < SHORTEST_STEP:
            break
        if gain > 0:
            goal, pace = improved(parts, frames, belief, links, pace)
        length = min(1.5 * length, 1) if gain > 0 else length / 2
    return belief, bound
