"""Noisy runs must spend their time where the recording does.

A few units cannot draw a flow exactly. Its errors cost little in one step, but add up in a long run, which then
sinks into silence or strays. So a potential is added to the flow, ``Q grad(U) / 2`` with

``U(z) = sum_i tilt_i softplus(2 current_i) / 2 + tilt_z z``.

That multiplies the density of a long run by about ``exp(U)``, and is again a network of the same units. The tilt
is fitted as in any exponential family: until the terms of ``U`` have the same mean in runs as in the recording.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import softplus

from cornn_lightning.model.inference.chain import Marginals
from cornn_lightning.model.inference.frames import Frames
from cornn_lightning.model.inference.tuning import Parts, light_trace
from cornn_lightning.solvers.low_rank.summary import Summary

_RUN_FRAMES, _MOST_COPIES, _VALUES_PER_PASS = 1000, 8, 2**22
_FEWEST_PIECES, _STATES = 16, 2048
_MOST_STEPS, _TOLERANCE = 24, 0.03


class Tilt(NamedTuple):
    """What the potential adds to the network's ``readout`` and ``latent_bias``."""

    readout: Tensor
    bias: Tensor

    def add_to(self, parts: Parts) -> None:
        parts.network.readout.add_(self.readout.to(parts.network.readout))
        parts.network.latent_bias.add_(self.bias.to(parts.network.readout))


class _Runs:
    """The frames in pieces, the longest first, and for each piece some runs from its first state."""

    def __init__(self, parts: Parts, frames: Frames, belief: Marginals, basis: Tensor) -> None:
        network, rank = parts.network, parts.network.rank
        self.parts, self.frames, self.basis = parts, frames, basis
        rows = torch.arange(frames.length, device=network.device)
        since_start = rows - (rows * (frames.follows[:, 0] == 0)).cummax(0).values
        firsts = rows[is_first := since_start % min(frames.length // _FEWEST_PIECES + 1, _RUN_FRAMES) == 0]
        self.lengths, order = firsts.diff(append=rows[-1:] + 1).sort(descending=True, stable=True)
        self.firsts, self.pieces = firsts[order], order.argsort()[is_first.cumsum(0) - 1]
        self.counts = (self.lengths > rows[: int(self.lengths[0]), None]).sum(1).tolist()

        copies = min(max(_VALUES_PER_PASS // (frames.length * network.n_neurons), 1), _MOST_COPIES)
        draws = frames.normal(copies, rank).to(network.loadings)
        root = torch.linalg.cholesky(belief.covariance[:, :rank, :rank])
        self.recorded = (belief.mean[:, None, :rank] + draws.double() @ root.mT).to(draws)
        self.kicks = draws @ torch.linalg.cholesky(network.process_noise).to(draws).T
        self.lit = [
            (group.neurons, light * parts.light_gain[group.neurons].to(light))
            for group in frames.groups
            if (light := light_trace(parts, frames, group)) is not None
        ]

    def _currents(self, states: Tensor, rows: Tensor) -> Tensor:
        network = self.parts.network
        currents = torch.nn.functional.linear(states, network.loadings, network.baseline)
        for neurons, light in self.lit:
            currents[..., neurons] += light[rows].unsqueeze(1)
        return currents

    def generated(self) -> Tensor:
        """``(frames, copies, rank)``, as ``recorded`` is."""
        network, alpha = self.parts.network, self.parts.alpha
        states = self.recorded.clone()
        state = states[self.firsts]
        for step, count in enumerate(self.counts[1:]):
            rows, state = self.firsts[:count] + step, state[:count]
            drive = network.drive(self._currents(state, rows).tanh_(), self.frames.inputs[rows].unsqueeze(1))
            states[rows + 1] = state = state.lerp(drive, alpha) + self.kicks[rows + 1]
        return states

    def terms(self, states: Tensor, rows: Tensor) -> Tensor:
        """``(rows, copies, features + rank)``."""
        of_neurons = softplus(self._currents(states[rows], rows), beta=2) @ self.basis
        return torch.cat([of_neurons, states[rows]], dim=2).double()

    def sums(self, states: Tensor) -> Tensor:
        """Of the terms in each piece."""
        rows = torch.arange(len(states), device=states.device)
        blocks = rows.split(max(_VALUES_PER_PASS // (8 * states.shape[1] * len(self.basis)), 64))
        terms = torch.cat([self.terms(states, block).mean(1) for block in blocks])
        return terms.new_zeros(len(self.firsts), terms.shape[1]).index_add_(0, self.pieces, terms)


def match(parts: Parts, frames: Frames, belief: Marginals, summary: Summary) -> Tilt:
    """Tilt the network, in place, by Newton's steps. Those after the best one are undone."""
    network, basis = parts.network, summary.basis.double()
    total = best = Tilt(torch.zeros_like(network.readout), torch.zeros_like(network.latent_bias))
    runs, least, left = _Runs(parts, frames, belief, summary.basis), math.inf, None
    wanted, lengths, n_pieces = runs.sums(runs.recorded), runs.lengths.unsqueeze(1), len(runs.firsts)
    rows = frames.shuffled[: _STATES // runs.recorded.shape[1]]
    # The weights that a unit of each neuron's tilt adds, and their prior, which damps the step.
    weights = network.loadings.double() @ network.process_noise / 2
    damping = basis.T @ (weights.square().sum(1, keepdim=True) * basis) * summary.ridge / n_pieces
    damping = torch.block_diag(damping, damping.new_zeros(network.rank, network.rank))
    tilt = torch.zeros_like(damping[0])
    for _ in range(_MOST_STEPS):
        states = runs.generated()
        gaps = wanted - runs.sums(states)
        gap = gaps.sum(0) / frames.length
        # With the runs' own spread in it, a run that strays far asks for no long step.
        spread = torch.cat([runs.terms(each, rows).flatten(0, 1) for each in (runs.recorded, states)]).T.cov()
        inverse = torch.linalg.pinv(spread + damping, rtol=1e-7, hermitian=True)
        scatter = (gaps - lengths * gap) / frames.length
        chance = (scatter @ inverse * scatter).sum() * n_pieces / (n_pieces - 1)
        # A first gap that chance explains is left, and one of twice that size is all but closed.
        left = gap * (chance / (inverse @ gap).dot(gap)).clamp(max=1) ** 4 if left is None else left
        # Without its prior the tilt would go on to fit chance, which says how many samples a piece is worth.
        gap = gap - left - (n_pieces * chance / (inverse * spread).sum()).clamp(max=1) * (damping @ tilt)
        size = float((change := inverse @ gap).dot(gap))
        best, least = (total, size) if size < least else (best, least)
        if not size > _TOLERANCE * chance:
            break
        tilt += change
        of_neurons, of_state = change.split([basis.shape[1], network.rank])
        readout = (basis @ of_neurons).unsqueeze(1) * weights / (2 * parts.alpha)
        step = Tilt(readout, readout.sum(0) + network.process_noise @ of_state / (2 * parts.alpha))
        step.add_to(parts)
        total = Tilt(*(before + more.to(before) for before, more in zip(total, step, strict=True)))
    Tilt(*(kept - made for kept, made in zip(best, total, strict=True))).add_to(parts)
    return best
