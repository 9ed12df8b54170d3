"""The prior of the artefacts and the hidden inputs. Each is a first-order autoregression within a trial:

``(s' - k s)^2 / (2 v (1 - k^2)) + ridge loadings^2 / 2``

The ridge stands for the signal's own uncertainty; without it, a signal would shrink as its loadings grew.
"""

import torch
from torch import Tensor

from cornn_lightning.model.nuisance import KEPT, RIDGE, VARIANCE
from cornn_lightning.solvers.latent.terms.term import Term
from cornn_lightning.solvers.latent.unknowns import Unknowns


def signal_spectrum(frequencies: Tensor, variance: Tensor | float, kept: Tensor) -> Tensor:
    return variance * (1 - kept.square()) / ((1 - kept).square() + 4 * kept * (frequencies / 2).sin().square())


class SharedSignals(Term):
    def roughness(self, signals: Tensor, prior: Tensor) -> Tensor:
        """Twice the first part, for each signal, in this rank's columns."""
        kept = prior[:, KEPT, None] * self.table.steps
        innovation = signals.roll(-1, 1) - kept * signals
        return (innovation.square() / (1 - kept.square())).sum(1) / prior[:, VARIANCE]

    def value(self, at: Unknowns) -> Tensor:
        prior = torch.cat([self.levels.artefact_prior, self.levels.hidden_prior])
        sizes = (
            torch.cat([at.artefact_loadings, at.hidden_loadings], dim=1).square().sum(0) / self.table.ranks.size
        )
        return (self.roughness(torch.cat([at.artefacts, at.hidden]), prior) + prior[:, RIDGE] * sizes).sum() / 2
