"""The model's log density to second order around a belief, as a Gaussian chain.

The network and the measurement are linearised statistically: by their mean and their mean slope under the belief.
Behind an indicator the chain's state is ``z`` followed by its image under that indicator.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from cornn_lightning.model.inference.chain import Links, Marginals, earlier, later
from cornn_lightning.model.inference.frames import Frames
from cornn_lightning.model.inference.tuning import Activation, Parts, gains, outer, readouts
from cornn_lightning.model.inference.view import View

_IMAGE_VARIANCE = 1e-7  # a chain needs some noise in every direction


class Step(NamedTuple):
    """The mean of the next state after each belief, and its Jacobian."""

    mean: Tensor
    jacobian: Tensor


class Drive:
    """``N^T rates`` and its Jacobian by ``z``, summed over groups of neurons; then the same of any gates."""

    def __init__(self, parts: Parts, n_frames: int) -> None:
        self.parts, self.readout, rank = parts, readouts(parts.network).flatten(1), parts.network.rank
        width = self.readout.shape[1]
        self.mean, self.slope = (self.readout.new_zeros(n_frames, size) for size in (width, width * rank))

    def add(self, neurons: slice, own: Activation) -> None:
        readout, loadings = self.readout[neurons], self.parts.network.loadings[neurons]
        self.mean.addmm_(own.mean, readout, alpha=2)
        self.slope.addmm_(own.slope, outer(readout, loadings), alpha=2)

    def step(self, state: Tensor, inputs: Tensor) -> Step:
        network, alpha, kept = self.parts.network, self.parts.alpha, self.parts.indicator
        rank, identity = network.rank, torch.eye(network.rank).to(state)
        drive, slope = self.mean.double() - self.readout.double().sum(0), self.slope.double()
        if network.gates is not None:
            shares = gains(network, inputs).double().unsqueeze(1)
            drive, slope = ((shares @ part.unflatten(1, (shares.shape[2], -1)))[:, 0] for part in (drive, slope))
        goal, slope = (
            drive + inputs @ network.input_factor.T + network.latent_bias,
            slope.unflatten(1, (rank, rank)),
        )
        if network.feedback is not None:
            goal, slope = goal + state[:, :rank] @ network.feedback.T, slope + network.feedback
        mean, jacobian = state[:, :rank].lerp(goal, alpha), slope.mul(alpha).add_(identity, alpha=1 - alpha)
        if state.shape[1] == rank:
            return Step(mean, jacobian)
        whole = jacobian.new_zeros(len(state), 2 * rank, 2 * rank)
        whole[:, :rank, :rank], whole[:, rank:, :rank], whole[:, rank:, rank:] = (
            jacobian,
            (1 - kept) * jacobian,
            kept * identity,
        )
        return Step(torch.cat([mean, mean.lerp(state[:, rank:], kept)], dim=1), whole)


def with_image(covariance: Tensor, share: float) -> Tensor:
    """The covariance of ``z`` and of this share of it."""
    whole = torch.kron(covariance.new_tensor([[1, share], [share, share**2]]), covariance.contiguous())
    whole.diagonal()[len(covariance) :] += _IMAGE_VARIANCE
    return whole


def process_noise(parts: Parts) -> Tensor:
    """Of the chain's state."""
    noise = parts.network.process_noise.double()
    return with_image(noise, 1 - parts.indicator) if parts.indicator else noise


def step_weights(parts: Parts, frames: Frames) -> Tensor:
    """``(frames, 1)``: the relative precision of the step to each frame; 0 where a trial begins."""
    profile = parts.network.noise_profile
    return frames.follows / profile[frames.moments.clamp(max=len(profile) - 1)].unsqueeze(1)


def step_errors(belief: Marginals, step: Step) -> Tensor:
    """``(frames, rank, rank)``: its symmetric part is the mean product of the error of the step to each frame."""
    assert belief.lagged is not None
    (predicted, jacobian), rank = (earlier(part) for part in step), step.mean.shape[1]
    error, covariance = (belief.mean[:, :rank] - predicted).unsqueeze(2), belief.covariance[:, :rank, :rank]
    carried = torch.baddbmm(belief.lagged[:, :rank, :rank], jacobian, earlier(covariance), beta=-2) @ jacobian.mT
    return carried.add_(covariance).addcmul_(error, error.mT)


def initial_state(parts: Parts) -> tuple[Tensor, Tensor]:
    """The mean and the covariance of the chain's state in a trial's first frame."""
    mean, covariance = parts.network.initial_mean.double(), parts.network.initial_covariance.double()
    return (mean.repeat(2), with_image(covariance, 1)) if parts.indicator else (mean, covariance)


class Expansion(NamedTuple):
    """``links`` are over the change from the belief's mean. ``bound`` is its evidence lower bound."""

    links: Links
    bound: float


def expand(parts: Parts, frames: Frames, belief: Marginals, tuning_covariance: Tensor | None = None) -> Expansion:
    """Around a filter's belief, no frame's link depends on a later frame, and there is no bound.

    In a fit, each neuron's loadings and baseline have a covariance too, whose cost the links include.
    """
    rank, is_causal = parts.network.rank, belief.lagged is None
    drive, likelihood = Drive(parts, frames.length), belief.mean.new_zeros(())
    width = rank**2 + (0 if tuning_covariance is None else (rank + 1) ** 2)
    curvature = drive.mean.new_zeros(1 if parts.sensor.is_multiplicative else 3, frames.length, width)
    pull = drive.mean.new_zeros(2, frames.length, rank)
    bends = []
    for group in frames.groups:
        seen, loadings = View(parts, frames, group, belief), parts.network.loadings[group.neurons]
        drive.add(group.neurons, seen.activation)
        at, products = seen.prediction, outer(loadings, loadings)
        if tuning_covariance is not None:
            products = torch.cat([products, tuning_covariance[group.neurons].flatten(1).to(products)], dim=1)
        now = seen.slope * at.gain
        weighted = now * at.precision
        curvature[0].addmm_(weighted * now, products)
        if not parts.sensor.is_multiplicative:
            before = earlier(seen.slope).mul_(at.carry)
            curvature[1].addmm_(weighted * before, products, alpha=-1)
            curvature[2].addmm_(before.square().mul_(at.precision), products)
        if is_causal:
            error = at.samples - at.expected
            pull[0].addmm_(weighted.mul_(error), loadings)
            if not parts.sensor.is_multiplicative:
                pull[1].addmm_(error.mul_(at.precision).mul_(before), loadings, alpha=-1)
        else:
            pull[0].addmm_(seen.by_current(), loadings)
            likelihood += seen.log_likelihood()
            bends.append((group.neurons, seen.activation.bend))

    step = drive.step(belief.mean, frames.inputs)
    links, prior = _transition(parts, frames, belief, step)
    for block, part in zip((links.now, links.cross, links.before), curvature, strict=False):
        block[:, -rank:, -rank:] += part[:, : rank**2].unflatten(1, (rank, rank))
    if tuning_covariance is not None:
        _add_tuning_cost(links, belief.mean[:, -rank:], curvature[..., rank**2 :].unflatten(2, (rank + 1, -1)))
    if belief.lagged is not None:
        pull[0] += _pull_of_bends(parts, frames, belief.covariance, belief.lagged, step, bends)
    pulled = slice(-rank, None) if is_causal else slice(0, rank)
    links.pull[:, pulled, 0] += pull[0]
    links.pull_before[:, pulled, 0] += pull[1]
    return Expansion(links, math.nan if is_causal else float(likelihood + prior + belief.entropy))


def _pull_of_bends(
    parts: Parts, frames: Frames, covariance: Tensor, lagged: Tensor, step: Step, bends: list[tuple[slice, Tensor]]
) -> Tensor:
    """The network's Jacobian changes with the state, and with it the variance of the step's error."""
    network, rank = parts.network, parts.network.rank
    with_state = later(lagged[:, :rank, :rank]) - step.jacobian[:, :rank, :rank] @ covariance[:, :rank, :rank]
    with_state = (with_state.flatten(1) * later(step_weights(parts, frames))).to(network.dtype)
    with_state = outer(gains(network, frames.inputs), with_state)
    weights = (2 * parts.alpha * readouts(network) @ network.process_noise.inverse().to(network.dtype)).flatten(1)
    pull = torch.zeros_like(with_state[:, :rank])
    for own, bend in bends:
        pull.addmm_(bend.mul_(with_state @ outer(weights[own], network.loadings[own]).T), network.loadings[own])
    return pull


def _add_tuning_cost(links: Links, image: Tensor, blocks: Tensor) -> None:
    """``blocks`` are quadratic forms in ``[image, 1]``: of each frame, with the one before, and of that."""
    rank = image.shape[1]
    now = torch.nn.functional.pad(image, (0, 1), value=1).unsqueeze(1).to(blocks)
    for block, part in zip((links.now, links.cross, links.before), blocks, strict=False):
        block[:, -rank:, -rank:] += part[:, :rank, :rank]
    links.pull[:, -rank:, 0] -= (now @ blocks[0])[:, 0, :rank]
    if len(blocks) > 1:
        links.pull[:, -rank:, 0] -= (earlier(now) @ blocks[1])[:, 0, :rank]
        links.pull_before[:, -rank:, 0] -= (now @ blocks[1] + earlier(now) @ blocks[2])[:, 0, :rank]


def _transition(parts: Parts, frames: Frames, belief: Marginals, step: Step) -> tuple[Links, Tensor]:
    """The network's links, and the mean under the belief of the states' log density."""
    first, (start, start_covariance) = (frames.follows[:, 0] == 0).nonzero()[:, 0], initial_state(parts)
    jacobian, predicted = earlier(step.jacobian).index_fill_(0, first, 0), earlier(step.mean)
    predicted[first] = start
    noise = process_noise(parts)
    usual, initial = noise.inverse(), start_covariance.inverse()
    weights = step_weights(parts, frames).index_fill_(0, first, 1)
    precision = usual.contiguous() * weights.unsqueeze(2)  # batched products are far slower column by column
    precision[first] = initial
    error = (belief.mean - predicted).unsqueeze(2)
    cross, pull = (precision @ jacobian).neg_(), (precision @ error).neg_()
    links = Links((jacobian.mT @ cross).neg_(), cross, precision, (jacobian.mT @ pull).neg_(), pull)
    if belief.lagged is None:
        return links, error.new_zeros(())
    energy = _dot(precision, belief.covariance) + 2 * _dot(cross, belief.lagged) - _dot(error, pull)
    energy += _dot(links.before[1:], belief.covariance[:-1])
    volume = len(first) * start_covariance.logdet() + (frames.length - len(first)) * noise.logdet()
    volume -= len(noise) * weights.log().sum()
    return links, (energy + volume + error.numel() * math.log(2 * math.pi)) / -2


def _dot(left: Tensor, right: Tensor) -> Tensor:
    return left.flatten() @ right.flatten()
