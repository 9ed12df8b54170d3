"""Each neuron's tuning and own noise: one step of Fisher scoring, given the belief about the latent state."""

import itertools
from typing import NamedTuple

import torch
from torch import Tensor

from cornn_lightning.model.inference.chain import Marginals, earlier
from cornn_lightning.model.inference.frames import Frames, Group
from cornn_lightning.model.inference.tuning import Parts, light_trace, outer, through_indicator
from cornn_lightning.model.inference.view import View

LOG_SPAN, FLOOR, LIGHT = -3, -2, -1
"""A neuron's tuning is its loadings, its baseline, and these. The first two are relative to its ``Anchor``."""
_LEAST_VARIANCE = 1e-7  # of a range
_DAMPING = 0.1
_LONGEST_STEP = 0.5  # in the current, the logarithm of the range, and the range


class Anchor(NamedTuple):
    """Each neuron's range as its recorded values suggest it, in the user's units."""

    floor: Tensor
    span: Tensor


class Quadratic(NamedTuple):
    """For each neuron, the energy ``(x - center)^T precision (x - center) / 2``."""

    center: Tensor
    precision: Tensor

    def pull(self, at: Tensor) -> Tensor:
        return (self.precision @ (self.center - at).unsqueeze(2)).squeeze(2)

    def occam_cost(self, prior: "Quadratic") -> float:
        """What this posterior's prior takes from the evidence, by Laplace's approximation."""
        energy = (prior.pull(self.center) * (prior.center - self.center)).sum()
        return float(energy + (self.precision.logdet() - prior.precision.logdet()).sum()) / 2


class Scores(NamedTuple):
    """For each neuron, the gradient of the expected log-likelihood and the Fisher information.

    Attributes:
        squares: ``(neurons, 2)``: the sums of the squared errors with the neuron's own past, and without.
        counts: The samples in those sums.
    """

    tuning_gradient: Tensor
    tuning_information: Tensor
    noise_gradient: Tensor
    noise_information: Tensor
    squares: Tensor
    counts: Tensor


def present_range(parts: Parts) -> Anchor:
    return Anchor(parts.sensor.center - parts.sensor.scale, 2 * parts.sensor.scale)


def tuning_of(parts: Parts, anchor: Anchor) -> Tensor:
    """``(neurons, rank + 4)``."""
    network, sensor = parts.network, parts.sensor
    log_span, floor = (2 * sensor.scale / anchor.span).log(), sensor.center - sensor.scale - anchor.floor
    log_span, floor = (part.where(sensor.active, 0) for part in (log_span, floor / anchor.span))
    rest = torch.stack([network.baseline, log_span, floor, parts.light_gain], dim=1)
    return torch.cat([network.loadings, rest], dim=1)


def set_tuning(parts: Parts, anchor: Anchor, tuning: Tensor) -> None:
    """The noise keeps its size in the user's units."""
    network, sensor, active = parts.network, parts.sensor, parts.sensor.active
    scale = (anchor.span * tuning[:, LOG_SPAN].exp() / 2).where(active, sensor.scale)
    power = 1 if sensor.is_multiplicative else 2
    parts.own_noise.dispersion.mul_((sensor.scale / scale).unsqueeze(1) ** power)
    sensor.scale.copy_(scale)
    sensor.center.copy_((anchor.floor + anchor.span * tuning[:, FLOOR] + scale).where(active, sensor.center))
    network.loadings.copy_(tuning[:, : network.rank] * active.unsqueeze(1))
    network.baseline.copy_(tuning[:, network.rank] * active)
    parts.light_gain.copy_(tuning[:, LIGHT])


def scores(parts: Parts, frames: Frames, belief: Marginals, anchor: Anchor, centres_noise: bool) -> Scores:
    rank = parts.network.rank
    # Strongly coloured noise makes the information a small difference of large sums.
    dtype = parts.network.dtype if parts.sensor.is_multiplicative else torch.float64
    state, image = (torch.nn.functional.pad(part, (0, 1), value=1) for part in _state_and_image(belief, rank))
    moments = [torch.cat([outer(image, image), belief.covariance[:, -rank:, -rank:].flatten(1)], dim=1).to(dtype)]
    if not parts.sensor.is_multiplicative:
        assert belief.lagged is not None
        moments.append(
            torch.cat([outer(image, earlier(image)), belief.lagged[:, -rank:, -rank:].flatten(1)], dim=1)
        )
    found = []
    for group in frames.groups:
        seen = View(parts, frames, group, belief)
        of_tuning = _tuning_scores(parts, frames, group, seen, anchor, state, image, moments, centres_noise)
        found.append((*of_tuning, *_noise_scores(parts, frames, group, belief, seen)))
    return Scores(*(torch.cat(part).double() for part in zip(*found, strict=True)))


def _state_and_image(belief: Marginals, rank: int) -> tuple[Tensor, Tensor]:
    return belief.mean[:, :rank], belief.mean[:, -rank:]


def _tuning_scores(
    parts: Parts,
    frames: Frames,
    group: Group,
    seen: View,
    anchor: Anchor,
    state: Tensor,
    image: Tensor,
    moments: list[Tensor],
    centres_noise: bool,
) -> tuple[Tensor, Tensor]:
    sensor, at, rank, slope = parts.sensor, seen.prediction, parts.network.rank, seen.slope
    loadings, size = parts.network.loadings[group.neurons].double(), rank + 1
    by_trace, by_current, (diagonal, lower) = seen.by_trace, seen.by_current(), seen.information
    gradient = loadings.new_zeros(len(loadings), rank + 4)
    information = loadings.new_zeros(*gradient.shape, rank + 4)
    gradient[:, :size] = by_current.T @ state.to(by_current)

    sums = (diagonal * slope).mul_(slope).T.to(moments[0].dtype) @ moments[0]
    if lower is not None:
        sums.addmm_((lower * slope).mul_(earlier(slope)).T.double(), moments[1], alpha=2)
    of_means, of_spread = (
        part.unflatten(1, (width, width)).double()
        for part, width in zip(sums.split([size**2, rank**2], dim=1), (size, rank), strict=True)
    )
    information[:, :size, :size] = (of_means + of_means.mT) / 2

    columns = {LOG_SPAN: at.shown}
    if not sensor.is_multiplicative:
        columns[FLOOR] = (anchor.span / (2 * sensor.scale))[group.neurons].to(slope).expand_as(slope)
    if (light := light_trace(parts, frames, group)) is not None:
        columns[LIGHT] = through_indicator(light * seen.activation.slope, parts.indicator, frames.follows)
    for index, column in columns.items():
        weighted = diagonal * column
        if lower is not None:
            weighted[1:].addcmul_(lower[1:], column[:-1])
            weighted[:-1].addcmul_(lower[1:], column[1:])
        gradient[:, index] = (by_trace * column).sum(0)
        information[:, index, :size] = information[:, :size, index] = (weighted * slope).T @ image.to(slope)
        for other, second in columns.items():
            information[:, index, other] = (weighted * second).sum(0)

    if centres_noise:
        # Slow noise can take up an offset at almost no cost, so the mean error counts as with white noise.
        counts, errors = group.seen.sum(0).clamp(min=1), (at.samples - at.shown).mul_(group.seen)
        by_tuning = torch.zeros_like(gradient)
        by_tuning[:, :size] = (seen.activation.slope * group.seen).T @ state.to(slope)
        for index, column in columns.items():
            by_tuning[:, index] = (column * group.seen).sum(0)
        weighted = by_tuning / errors.square().sum(0).clamp(min=_LEAST_VARIANCE * counts).unsqueeze(1)
        gradient += weighted * errors.sum(0).unsqueeze(1)
        information += weighted.unsqueeze(2) * by_tuning.unsqueeze(1)

    # The state's uncertainty costs M^T of_spread M / 2, and for traces that grows with the range too.
    sensitivity = loadings.new_zeros(len(loadings), rank, rank + 4)
    sensitivity.diagonal(dim1=1, dim2=2).fill_(1)
    sensitivity[:, :, LOG_SPAN] = loadings * (not sensor.is_multiplicative)
    spread = sensitivity.mT @ ((of_spread + of_spread.mT) / 2)
    return gradient - (spread @ loadings.unsqueeze(2)).squeeze(2), information.baddbmm_(spread, sensitivity)


def _noise_scores(parts: Parts, frames: Frames, group: Group, belief: Marginals, seen: View) -> tuple[Tensor, ...]:
    at, is_multiplicative = seen.prediction, parts.sensor.is_multiplicative
    regressors = at.excess * at.shown.unsqueeze(1) if is_multiplicative else at.excess
    error, weighted = at.samples - at.expected, regressors * at.precision.unsqueeze(1)
    gradient, information = (weighted * error.unsqueeze(1)).sum(0).T, _products(weighted, regressors)
    counts = group.seen.sum(0).expand(2, error.shape[1])
    if is_multiplicative:
        return gradient, information, torch.zeros_like(counts.T), counts.T
    variance, lagged = seen.trace_moments
    assert lagged is not None
    has_neighbour = earlier(group.seen) * group.seen * frames.follows
    before, share = earlier(variance), at.inverse_exposure * has_neighbour.unsqueeze(1)
    weighted, left = share * at.precision.unsqueeze(1), lagged - at.carry * before
    gradient += (weighted * left.unsqueeze(1)).sum(0).T
    information += _products(weighted * before.unsqueeze(1), share)
    own = error.square_().add_(variance).addcmul_(at.carry, left.add_(lagged), value=-1).mul_(has_neighbour)
    plain = (at.samples - at.shown).square_().add_(variance).mul_(group.seen)
    counts = torch.stack([has_neighbour.sum(0).expand_as(counts[0]), counts[1]], dim=1)
    return gradient, information, torch.stack([own.sum(0), plain.sum(0)], dim=1), counts


def _products(left: Tensor, right: Tensor) -> Tensor:
    """``(neurons, j, k)`` from two of ``(frames, j, neurons)``."""
    return torch.stack([(left * row.unsqueeze(1)).sum(0) for row in right.unbind(1)]).permute(2, 0, 1)


def tuning_step(
    parts: Parts, tuning: Tensor, found: Scores, prior: Quadratic, lowest_floor: Tensor | None
) -> Tensor:
    """Newton's, shortened to where the expansion holds."""
    information = found.tuning_information + prior.precision
    # Behind an indicator the information is too rough for the flat valley between a range and its loadings.
    information[:, LOG_SPAN, LOG_SPAN] *= 1 + _DAMPING * bool(parts.indicator)
    covariance = information.inverse()
    step = (covariance @ (found.tuning_gradient + prior.pull(tuning)).unsqueeze(2)).squeeze(2)
    if lowest_floor is not None:
        excess = (lowest_floor - tuning[:, FLOOR] - step[:, FLOOR]).clamp(min=0)
        step += covariance[:, FLOOR] * (excess / covariance[:, FLOOR, FLOOR]).unsqueeze(1)
    return step * (_LONGEST_STEP / step[:, :LIGHT].norm(dim=1, keepdim=True)).clamp(max=1)


def noise_step(parts: Parts, found: Scores, prior: Quadratic) -> Tensor:
    """Of the weights on a neuron's own past, which are a mixture: 0 or more, and with a sum below 1.

    That keeps a gain positive, and a trace's noise stable. Nor can the noise of a smooth trace then take the
    latents' place. The shares of the mixture, and what is left over, are traded in pairs.
    """
    weight = parts.own_noise.weight.double()
    most = weight.new_tensor([*parts.sensor.most_weight, 0])
    pad = torch.nn.functional.pad
    information = pad(found.noise_information + prior.precision, (0, 1, 0, 1)) * most.outer(most)
    gradient, shares = pad(found.noise_gradient + prior.pull(weight), (0, 1)) * most, weight / most[:-1]
    shares = torch.cat([shares, 1 - shares.sum(1, keepdim=True)], dim=1)
    for to, source in list(itertools.combinations(range(len(most)), 2)) * weight.shape[1]:
        response = information[:, to] - information[:, source]
        traded = (gradient[:, to] - gradient[:, source]) / (response[:, to] - response[:, source])
        traded = traded.clamp(-shares[:, to], shares[:, source])
        shares[:, to] += traded
        shares[:, source] -= traded
        gradient -= response * traded.unsqueeze(1)
    return (shares * most)[:, :-1] - weight


def set_noise(parts: Parts, found: Scores, step: Tensor, earlier: Tensor | None) -> Tensor:
    """Take that step, and fit the level. Returns ``(neurons, 2, 2)``: all squares so far, and their counts."""
    noise = parts.own_noise
    noise.weight.add_(step.to(noise.weight))
    squares = torch.stack([found.squares, found.counts], dim=1)
    if parts.sensor.is_multiplicative:
        return squares
    gain = (step * (2 * found.noise_gradient - (found.noise_information @ step.unsqueeze(2)).squeeze(2))).sum(1)
    squares[:, 0, 0] -= gain * noise.dispersion[:, 0]
    squares = squares if earlier is None else squares + earlier
    own, plain = (squares[:, 0] / squares[:, 1]).unbind(1)
    plain = plain.where(squares[:, 1, 1] > 0, noise.dispersion[:, 1])
    levels = torch.stack([own.where(squares[:, 1, 0] > 0, plain), plain], dim=1)
    noise.dispersion.copy_(levels.clamp(min=_LEAST_VARIANCE))
    return squares


def noise_level(parts: Parts) -> Tensor:
    """Each neuron's, as a deviation of its rate; for counts, at its baseline."""
    usual = (2 * parts.network.baseline).sigmoid()
    return 2 * parts.sensor.variance(usual, parts.own_noise.dispersion[:, 0]).sqrt() * parts.sensor.active


def shows_drift(parts: Parts, noise: Quadratic) -> bool:
    """Whether a typical neuron's weight on its two slowest memories is over two standard errors.

    The stronger a drift is against the noise, the shorter is the memory that follows it best.
    """
    scores = noise.center[:, -2:].sum(1) / noise.precision.inverse()[:, -2:, -2:].sum((1, 2)).sqrt()
    return bool(scores[parts.sensor.active].mean() > 2)
