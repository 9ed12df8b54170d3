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


class Node(NamedTuple):
    """The linearised model at one frequency, in units of the process noise.

    Attributes:
        inverse: ``M^-1`` without the signals.
        to_state: ``(neurons, 1)``: the change of the state that looks like a unit that is added to the trace.
        to_step: ``(neurons, 1)``: what a unit of current adds to a step.
    """

    frequency: Tensor
    jacobian: Tensor
    inverse: Tensor
    to_state: Tensor
    to_step: Tensor

    def effects(self, artefacts: Tensor, hidden: Tensor) -> Tensor:
        """``V`` for these loadings."""
        states = self.to_state * artefacts
        passed = torch.complex(self.jacobian @ states.real, self.jacobian @ states.imag)
        return torch.cat([(1j * self.frequency).exp() * states - passed, self.to_step * hidden], 1)

    def information(self, artefacts: Tensor, hidden: Tensor) -> Tensor:
        """``V* M^-1 V``, less its imaginary part."""
        return ((effects := self.effects(artefacts, hidden)).mH @ self.inverse @ effects).real

    def posterior(self, at: Unknowns, levels: Levels) -> tuple[Tensor, Tensor, Tensor]:
        """``M^-1 V``, the signals' covariance given the recording, and what they add to ``log det M``."""
        prior = torch.cat([levels.artefact_prior, levels.hidden_prior])
        spectrum = signal_spectrum(self.frequency, prior[:, VARIANCE], prior[:, KEPT])
        effects = self.effects(at.artefact_loadings, at.hidden_loadings)
        hessian = (effects.mH @ (weighted := self.inverse @ effects)).to(torch.complex128) + (1 / spectrum).diag()
        return weighted, hessian.inverse().to(weighted), hessian.slogdet()[1] + spectrum.log().sum()

    def by_loadings(self, at: Unknowns, levels: Levels) -> Tensor:
        """``(2, neurons, signals)``: half the log-determinant's slope by the loadings, and its curvature."""
        (weighted, covariance, _), count = self.posterior(at, levels), len(at.artefacts)
        by_artefacts, by_hidden = (weighted @ covariance).tensor_split([count], 1)
        back = torch.complex(self.jacobian.T @ by_artefacts.real, self.jacobian.T @ by_artefacts.imag)
        by_artefacts = self.to_state.conj() * ((-1j * self.frequency).exp() * by_artefacts - back)
        leak = ((1j * self.frequency).exp() - self.jacobian.diagonal()[:, None]) * self.to_state
        sizes = torch.cat([leak.abs().expand_as(by_artefacts), self.to_step.expand_as(by_hidden)], 1).square()
        curvature = sizes * self.inverse.diagonal().real[:, None] * covariance.diagonal().real
        return torch.stack([torch.cat([by_artefacts, self.to_step * by_hidden], 1).real, curvature])
