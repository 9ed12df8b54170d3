"""The shared signals in the evidence, where they add ``V S V*`` to the covariance ``M`` of the steps' errors.

``S`` is their spectrum. A column of ``V`` is what a signal does to those errors: a hidden input acts through the
slope of tanh, and an artefact through ``B``, as if it were a part of the state.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from cornn_lightning.model.nuisance import KEPT, VARIANCE
from cornn_lightning.solvers.latent.terms.shared_signals import signal_spectrum
from cornn_lightning.solvers.latent.unknowns import Levels, Unknowns


class Linearized(NamedTuple):
    """The linearised model in units of the process noise. The first axis is the frequency.

    Attributes:
        turn: ``exp(iw)``, as ``(frequencies, 1, 1)``.
        inverse: ``M^-1`` without the signals.
        to_state: ``(frequencies, neurons, 1)``: the change of the state that looks like a unit added to the trace.
        to_step: Likewise: what a unit of current adds to a step.
    """

    turn: Tensor
    jacobian: Tensor
    inverse: Tensor
    to_state: Tensor
    to_step: Tensor

    def effects(self, artefacts: Tensor, hidden: Tensor) -> Tensor:
        """``V`` for these loadings."""
        states = self.to_state * artefacts
        return torch.cat([self.turn * states - _real_times(self.jacobian, states), self.to_step * hidden], 2)

    def information(self, artefacts: Tensor, hidden: Tensor) -> Tensor:
        """``V* M^-1 V``, less its imaginary part."""
        return ((effects := self.effects(artefacts, hidden)).mH @ self.inverse @ effects).real

    def posterior(self, at: Unknowns, levels: Levels) -> tuple[Tensor, Tensor, Tensor]:
        """``M^-1 V``, the signals' covariance given the recording, and what they add to ``log det M``."""
        prior = torch.cat([levels.artefact_prior, levels.hidden_prior])
        spectrum = signal_spectrum(self.turn[:, 0].angle(), prior[:, VARIANCE], prior[:, KEPT])
        effects = self.effects(at.artefact_loadings, at.hidden_loadings)
        weighted = self.inverse @ effects
        hessian = (effects.mH @ weighted).to(torch.complex128) + torch.diag_embed(1 / spectrum)
        return weighted, hessian.inverse().to(weighted), hessian.slogdet()[1] + spectrum.log().sum(1)

    def by_loadings(self, at: Unknowns, levels: Levels) -> Tensor:
        """``(frequencies, 2, neurons, signals)``: half the log-determinant's slope by them, and its curvature."""
        weighted, covariance, _ = self.posterior(at, levels)
        by_artefacts, by_hidden = (weighted @ covariance).tensor_split([len(at.artefacts)], 2)
        by_states = self.turn.conj() * by_artefacts - _real_times(self.jacobian.T, by_artefacts)
        slope = torch.cat([self.to_state.conj() * by_states, self.to_step * by_hidden], 2).real
        leak = (self.turn - self.jacobian.diagonal()[:, None]) * self.to_state
        sizes = torch.cat([leak.abs().expand_as(by_artefacts), self.to_step.expand_as(by_hidden)], 2).square()
        of_errors, of_signals = (part.diagonal(dim1=1, dim2=2).real for part in (self.inverse, covariance))
        return torch.stack([slope, sizes * of_errors.unsqueeze(2) * of_signals.unsqueeze(1)], 1)


def _real_times(matrix: Tensor, values: Tensor) -> Tensor:
    return torch.complex(matrix @ values.real, matrix @ values.imag)
