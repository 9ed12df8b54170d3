"""The prior of the artefacts and the hidden inputs. Each is a first-order autoregression within a trial:

``(s' - k s)^2 / (2 v (1 - k^2))``
"""

import torch
from torch import Tensor

from cornn_lightning.model.nuisance import KEPT, VARIANCE
from cornn_lightning.optim.products import row_dot
from cornn_lightning.solvers.latent.terms.term import Term
from cornn_lightning.solvers.latent.unknowns import Unknowns


def signal_spectrum(frequencies: Tensor, variance: Tensor | float, kept: Tensor) -> Tensor:
    return variance * (1 - kept.square()) / ((1 - kept).square() + 4 * kept * (frequencies / 2).sin().square())


class SharedSignals(Term):
    def _innovations(self, signals: Tensor, prior: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """``s' - k s``, the same over its variance, and ``k``."""
        kept = prior[:, KEPT, None] * self.table.steps
        innovation = signals.roll(-1, 1) - kept * signals
        return innovation, innovation / (prior[:, VARIANCE, None] * (1 - kept.square())), kept

    def roughness(self, signals: Tensor, prior: Tensor) -> Tensor:
        """Twice the first part, for each signal, in this rank's columns."""
        return row_dot(*self._innovations(signals, prior)[:2])[:, 0]

    def add_gradient(self, at: Unknowns, by: Unknowns) -> Tensor:
        prior, n = torch.cat([self.levels.artefact_prior, self.levels.hidden_prior]), len(at.artefacts)
        innovation, weighted, kept = self._innovations(torch.cat([at.artefacts, at.hidden]), prior)
        by_signals = weighted.roll(1, 1).addcmul_(kept, weighted, value=-1)
        by.artefacts += by_signals[:n]
        by.hidden += by_signals[n:]
        return (innovation * weighted).sum(dtype=torch.float64) / 2
