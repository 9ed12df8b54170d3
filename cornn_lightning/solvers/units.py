"""The units in which a recording is a network's own rates: those that put the limits of tanh at -1 and 1."""

from typing import NamedTuple

import torch
from torch import Tensor

from cornn_lightning.data.trials import Trials
from cornn_lightning.model import DynamicalModel
from cornn_lightning.optim import AdaptiveLoss

_SAMPLED_FRAMES = 4000
_OUTER_SHARE, _INNER_SHARE = 0.003, 0.03  # of the targets, beyond an edge and beyond its shoulder
_NOISE_SPREAD = 0.05  # between neurons, of the logarithm of their noise
_LEAST_SLOPE = 0.1  # of tanh; in saturation, the errors are far from Gaussian


class Edges(NamedTuple):
    """Where each neuron's targets end, as ``(neurons, 2)``: below, and above. Noise aside, tanh encloses them.

    Attributes:
        position: In the model's present units.
        blur: The width of the tail. Targets gather at the limit of a neuron that saturates, which leaves none.
        by_alpha: ``-d position / d log(alpha)``.
    """

    position: Tensor
    blur: Tensor
    by_alpha: Tensor

    def pull(self, neurons: slice | Tensor, noise_variance: float) -> tuple[Tensor, Tensor]:
        """A prior that puts each limit a tail's width beyond its edge: its score and curvature in ``p``.

        Noise hides the bends of tanh, but takes the targets to its limits, so the pull grows with the noise.
        """
        position, blur, by_alpha = (part[neurons] for part in self)
        precision = (noise_variance / (0.01 + blur / 5)).square()
        gap = position + (blur - 1) * position.new_tensor([-1, 1])
        by_p = torch.cat([by_alpha.unsqueeze(2), torch.diag_embed(torch.ones_like(gap))], dim=2)
        weighted = precision.unsqueeze(2) * by_p
        return (weighted * gap.unsqueeze(2)).sum(1), weighted.mT @ by_p


class NoiseLevels:
    """What the size of the errors of leaky rates says of ``p = (log(alpha), lower limit, upper limit)``.

    Input noise dies away toward a limit, and is about the same in all neurons. That sets the units of a neuron
    whose mean response is nearly linear. With ``L = d log(deviation) / dp``, a Gaussian's score is
    ``sum (error^2 - 1) L``, and its curvature ``2 sum L L^T``.
    """

    def __init__(self, alpha: Tensor) -> None:
        # Sums over frames of (1, L) times (1, L, error^2).
        self.sums = alpha.new_zeros(len(alpha), 4, 5)

    def add(self, squared_errors: Tensor, predicted: Tensor, jacobian: Tensor, loss: AdaptiveLoss) -> None:
        """Count a chunk. ``jacobian`` is ``(3, frames, neurons)``, and a missing sample has no error."""
        slope = 1 - predicted.square()
        seen = (squared_errors > 0) & (slope > _LEAST_SLOPE)
        by_rate = 2 * (1 - loss.noise.conversion_share) * predicted * slope / loss.relative_variance(slope)
        by_p = jacobian * by_rate + predicted.new_tensor([1, -0.5, 0.5])[:, None, None]
        terms = (
            torch.stack([torch.ones_like(slope), *by_p, squared_errors]).mul_(seen).permute(2, 0, 1).contiguous()
        )
        self.sums += terms[:, :4] @ terms.mT

    def pull(self, noise_variance: float) -> tuple[Tensor, Tensor]:
        """The score and the curvature in ``p``, in the units of a weighted squared error."""
        count, total, products = self.sums[:, 0, :1], self.sums[:, 0, 1:4], self.sums[:, 1:, 1:4]
        level = self.sums[:, 0, 4:] / count
        shared = 1 / (1 + 2 * count * _NOISE_SPREAD**2)  # how far a neuron's level is held to the others'
        score = self.sums[:, 1:, 4] / level - total + shared * total * (level / level.nanmedian()).log()
        curvature = 2 * (products - ((1 - shared) * total / count).unsqueeze(2) * total.unsqueeze(1))
        return (noise_variance * score).nan_to_num(), (noise_variance * curvature).nan_to_num()


@torch.no_grad()
def edges_of(model: DynamicalModel, trials: Trials, lasting: int = 1) -> Edges:
    """The edges in a sample of the frames, of the values that targets hold for so many frames in a row."""
    x, targets, *_ = model.teacher_force(trials.sample(_SAMPLED_FRAMES).to(model.alpha.device))
    sides = []
    for sign in (-1, 1):
        outward = (sign * targets).unfold(0, min(lasting, len(targets)), 1).amin(2)
        counts = (~outward.isnan()).sum(0, keepdim=True)
        outer, inner = (_OUTER_SHARE * counts).long(), (_INNER_SHARE * counts).long()
        tail, rows = outward.nan_to_num_(-torch.inf).topk(int(inner.max()) + 1, dim=0)
        edge, shoulder = tail.gather(0, outer)[0], tail.gather(0, inner)[0]
        is_beyond = torch.arange(len(tail), device=tail.device).unsqueeze(1) <= outer
        rates = (x[:, : model.n_neurons].gather(0, rows) * is_beyond).sum(0) / is_beyond.sum(0)
        by_alpha = (sign * edge - rates) * (not model.network.kind.is_linear_in_weights)
        found = torch.stack([sign * edge, edge - shoulder, by_alpha]).double()
        sides.append(found.where(counts > 0, found.new_tensor([[sign], [0], [0]])))
    return Edges(*torch.stack(sides, dim=2))


def enclosing(limits: Tensor, model: DynamicalModel, trials: Trials, noise: float) -> Tensor:
    """These limits, widened to the targets that last, less the ``noise`` after the tanh.

    A limit that falls short makes outliers of the very samples that could correct it. True ones do not last.
    """
    sign = limits.new_tensor([-1, 1])
    least = sign * edges_of(model, trials, lasting=3).position - noise
    return sign * (sign * limits).maximum(least).where(model.measurement.active.unsqueeze(1), 1)


def move_limits(model: DynamicalModel, limits: Tensor, weights: Tensor, gram: Tensor) -> tuple[Tensor, Tensor]:
    """Give the model the units that bring these ``(neurons, 2)`` limits to -1 and 1.

    Returns the weights and the Gram matrix, each with the bias last, for regressors in the new units.
    """
    offset, gain, n = limits.mean(1), limits.diff(dim=1)[:, 0] / 2, model.n_neurons
    model.measurement.center += model.measurement.scale * offset
    model.measurement.scale *= gain
    weights, gram = weights.clone(), gram.clone()
    weights[:, -1] += weights[:, :n] @ offset.to(weights)
    weights[:, :n] *= gain.to(weights)
    for side in (gram, gram.T):
        side[:n].addr_(offset, side[-1].clone(), alpha=-1).div_(gain.unsqueeze(1))
    return weights, gram
