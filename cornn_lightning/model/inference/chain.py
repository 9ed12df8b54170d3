"""Gaussian chains and linear filters by cyclic reduction, in ``log2(frames)`` batched steps."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from cornn_lightning.optim.factorisations import cholesky_inverses


class Links(NamedTuple):
    """The energy ``a^T before a / 2 + b^T cross a + b^T now b / 2 - pull_before^T a - pull^T b`` of each frame.

    ``b`` is the frame's state and ``a`` the one before. A trial's first frame has no terms in ``a``.
    Matrices are ``(frames, size, size)``, and pulls ``(frames, size, 1)``.
    """

    before: Tensor
    cross: Tensor
    now: Tensor
    pull_before: Tensor
    pull: Tensor


class Marginals(NamedTuple):
    """Each frame's Gaussian.

    Attributes:
        mean: ``(frames, size)``.
        covariance: ``(frames, size, size)``.
        lagged: The covariance with the frame before; ``None`` from a filter.
        entropy: Of the whole chain.
    """

    mean: Tensor
    covariance: Tensor
    lagged: Tensor | None = None
    entropy: float = 0.0


def earlier(series: Tensor) -> Tensor:
    """Each row's predecessor; zero for the first."""
    return torch.cat([torch.zeros_like(series[:1]), series[:-1]])


def later(series: Tensor) -> Tensor:
    """Each row's successor; zero for the last."""
    return torch.cat([series[1:], torch.zeros_like(series[:1])])


def smoothed(links: Links) -> Marginals:
    """Each state, given all frames."""
    diagonal, pull = links.now + later(links.before), links.pull + later(links.pull_before)
    mean, covariance, lagged, log_determinant = _reduce(diagonal, links.cross, pull)
    entropy = (mean.numel() * math.log(2 * math.pi * math.e) - float(log_determinant)) / 2
    return Marginals(mean.squeeze(2), covariance, lagged, entropy)


def _inverse(precision: Tensor) -> tuple[Tensor, Tensor]:
    """With the sum of the log determinants."""
    factor = torch.linalg.cholesky(precision)
    return cholesky_inverses(factor).mT, 2 * factor.diagonal(dim1=1, dim2=2).log().sum()


def _reduce(diagonal: Tensor, lower: Tensor, pull: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """Solve a block-tridiagonal system, and invert it on its band, by eliminating every other frame."""
    n = len(diagonal)
    if n == 1:
        covariance, log_determinant = _inverse(diagonal)
        return covariance @ pull, covariance, torch.zeros_like(lower), log_determinant
    kept, dropped = slice(0, n, 2), slice(1, n, 2)
    half, inner = n // 2, (n - 1) // 2  # the dropped frames, and those of them that have a successor
    own, own_determinant = _inverse(diagonal[dropped])
    back, ahead = lower[dropped], lower[2::2].mT
    from_back, from_ahead, alone = (own @ back).neg_(), (own[:inner] @ ahead).neg_(), own @ pull[dropped]

    coarse, coarse_lower, coarse_pull = diagonal[kept].clone(), torch.zeros_like(lower[kept]), pull[kept].clone()
    coarse[:half].baddbmm_(back.mT, from_back)
    coarse[1:].baddbmm_(ahead.mT, from_ahead)
    coarse_lower[1:] = ahead.mT @ from_back[:inner]
    coarse_pull[:half] -= back.mT @ alone
    coarse_pull[1:] -= ahead.mT @ alone[:inner]
    mean, covariance, lagged, log_determinant = _reduce(coarse, coarse_lower, coarse_pull)

    between, with_back = alone.baddbmm(from_back, mean[:half]), from_back @ covariance[:half]
    between[:inner].baddbmm_(from_ahead, mean[1:])
    with_back[:inner].baddbmm_(from_ahead, lagged[1:])
    with_ahead = (from_ahead @ covariance[1:]).baddbmm_(from_back[:inner], lagged[1:].mT)
    own.baddbmm_(with_back, from_back.mT)[:inner].baddbmm_(with_ahead, from_ahead.mT)
    lagged[1:] = with_ahead.mT
    return (
        _interleave(mean, between),
        _interleave(covariance, own),
        _interleave(lagged, with_back),
        log_determinant + own_determinant,
    )


def filtered(links: Links) -> Marginals:
    """Each state, given the frames up to it."""
    precision, pull = _messages(links)
    covariance, _ = _inverse(precision)
    return Marginals((covariance @ pull).squeeze(2), covariance)


def _messages(links: Links) -> tuple[Tensor, Tensor]:
    """The precision and the pull on each state of all links up to it: a prefix scan that joins links in pairs."""
    n = len(links.now)
    if n == 1:
        return links.now, links.pull
    first, second, third = (Links(*(part[rows] for part in links)) for rows in _pairs(n))
    middle, _ = _inverse(first.now + second.before)
    pull, back, ahead = first.pull + second.pull_before, first.cross.mT @ middle, second.cross @ middle
    odd_precision, odd_pull = _messages(
        Links(
            first.before - back @ first.cross,
            (ahead @ first.cross).neg_(),
            second.now - ahead @ second.cross.mT,
            first.pull_before - back @ pull,
            second.pull - ahead @ pull,
        )
    )
    count = len(third.now)
    ahead = third.cross @ _inverse(odd_precision[:count] + third.before)[0]
    even_precision = torch.cat([links.now[:1], third.now - ahead @ third.cross.mT])
    even_pull = torch.cat([links.pull[:1], third.pull - ahead @ (odd_pull[:count] + third.pull_before)])
    return _interleave(even_precision, odd_precision), _interleave(even_pull, odd_pull)


def _pairs(n: int) -> tuple[slice, slice, slice]:
    """The first and the second row of each pair, and the row after the pair."""
    return slice(0, n - 1, 2), slice(1, n, 2), slice(2, n, 2)


def _interleave(even: Tensor, odd: Tensor) -> Tensor:
    whole = even.new_empty(len(even) + len(odd), *even.shape[1:])
    whole[::2], whole[1::2] = even, odd
    return whole


def leaky_sum(series: Tensor, kept: Tensor) -> Tensor:
    """``sum[t] = kept[t] sum[t - 1] + series[t]``. The two broadcast, and ``kept`` is 0 where a trial begins."""
    total = series.expand(torch.broadcast_shapes(series.shape, kept.shape)).clone()
    _accumulate(total, kept)
    return total


def _accumulate(total: Tensor, kept: Tensor) -> None:
    if (n := len(total)) > 1:
        first, second, third = _pairs(n)
        odd = total[second].addcmul_(total[first], kept[second])
        _accumulate(odd, kept[first] * kept[second])
        total[third].addcmul_(odd[: (n - 1) // 2], kept[third])


def reversed_leaky_sum(series: Tensor, kept: Tensor) -> Tensor:
    """The transpose of :func:`leaky_sum`: ``sum[t] = kept[t + 1] sum[t + 1] + series[t]``."""
    return leaky_sum(series.flip(0), later(kept).flip(0)).flip(0)


def sum_on_both_sides(series: Tensor, kept: Tensor) -> Tensor:
    """The fading sum over the frames before and after each one, without itself."""
    return leaky_sum(series, kept).add_(reversed_leaky_sum(series, kept)).sub_(series, alpha=2)
