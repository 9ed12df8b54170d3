"""What is minimised over the rates, the weights and each neuron's constants together: a sum of terms."""

from typing import Any

import torch
from torch import Tensor

from cornn_lightning.solvers.latent.table import Table
from cornn_lightning.solvers.latent.terms.history import History
from cornn_lightning.solvers.latent.terms.misfit import Misfit
from cornn_lightning.solvers.latent.terms.priors import Priors
from cornn_lightning.solvers.latent.terms.shared_signals import SharedSignals
from cornn_lightning.solvers.latent.terms.step_error import StepError
from cornn_lightning.solvers.latent.unknowns import Form, Levels, Unknowns


class Objective:
    """A function of one vector, whose blocks are shaped as those of ``start``.

    ``history`` holds the arguments of :class:`History`, if earlier frames count.
    """

    def __init__(
        self, table: Table, form: Form, levels: Levels, start: Unknowns, history: dict[str, Any] | None = None
    ) -> None:
        shared = self.table, self.form, self.levels = table, form, levels
        self.split = start.with_blocks([block.to("meta") for block in start.blocks]).views
        self.misfit, self.step_error = Misfit(*shared), StepError(*shared)
        self.history = History(table, form, levels, **history) if history else None
        self.signals = SharedSignals(*shared)
        self.terms = [self.misfit, self.step_error] + [self.signals] * bool(start.loadings.numel())
        """Sums over time, of which each rank has a share."""
        self.timeless_terms = [Priors(*shared), *([self.history] if self.history else [])]
        self.misfit.refresh()

    @property
    def free_constants(self) -> Tensor:
        """1 for each column of the constants that is fitted, and else 0."""
        form, fades = self.form, self.levels.bleaching is not None
        free = [form.learns_alpha, form.learns_units, form.learns_units, form.learns_indicator, fades]
        return self.table.recorded.new_tensor(free + [form.learns_weights] * (self.table.light is not None))

    def dot(self, left: Tensor, right: Tensor) -> Tensor:
        """The inner product of two vectors, over all ranks."""
        ranks, product = self.table.ranks, left @ right
        if ranks.size > 1:
            pairs = zip(self.split(left).timeless, self.split(right).timeless, strict=True)
            product -= (1 - 1 / ranks.size) * sum((ours * theirs).sum() for ours, theirs in pairs)
        return ranks.total(product)

    def __call__(self, vector: Tensor) -> tuple[Tensor, Tensor]:
        """The value, and the gradient with zeros for what is not fitted."""
        at, by, form = self.split(vector), self.split(gradient := torch.zeros_like(vector)), self.form
        value = self.table.ranks.total(torch.stack([term.add_gradient(at, by) for term in self.terms]).sum())
        for block in by.timeless:
            block.copy_(self.table.ranks.total(block))
        value = sum((term.add_gradient(at, by) for term in self.timeless_terms), value)
        by.constants *= self.free_constants
        by.artefact_loadings *= form.learns_loadings
        by.hidden_loadings *= form.learns_loadings
        by.weights[:, -1] *= form.bias
        by.weights.diagonal().mul_(form.self_connections)
        by.weights *= form.learns_weights
        return value, gradient
