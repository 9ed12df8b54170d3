"""How much the weights would vary from one recording to another like it."""

from collections.abc import Iterator

import numpy as np
import torch
from torch import Tensor

from cornn_lightning.data.surrogates import Surrogates
from cornn_lightning.data.trials import Trials
from cornn_lightning.model import DynamicalModel
from cornn_lightning.solvers.linearization import linearize


class WeightErrors:
    """The weights' response to the noise in a recording, with one Hessian for all neurons, as in HAPE."""

    def __init__(self, model: DynamicalModel, trials: Trials) -> None:
        self.fit, self.n = linearize(model, trials), model.n_neurons
        values, vectors = torch.linalg.eigh(self.fit.gram.double())
        information = self.fit.curvature[:, None] * values.clamp(min=0).float()
        self.vectors, self.gains = vectors.float(), 1 / (information + self.fit.ridge[:, None] + 1e-30)
        self.set_by_data = information * self.gains
        # Residuals are smaller than the noise by what the fit has taken from them.
        inflation = (1 - self.set_by_data.sum(1) / self.fit.freedom).clamp(min=0.1) ** -0.5
        self.scores, self.x = self.fit.scores.float() * inflation, self.fit.x.float() @ self.vectors
        weight = model.network.linear.weight.detach().cpu().float()
        self.spread = (weight.square().sum(1) / self.set_by_data.sum(1).clamp(min=1)).unsqueeze(1)

    def standard_errors(self) -> Tensor:
        """From sums over blocks of time, which may be correlated within, and from what the ridge holds back."""
        count = min(max(len(self.x) // 100, 8), 100, len(self.x))  # blocks of about 100 frames
        blocks = zip(self.scores.tensor_split(count), self.x.tensor_split(count), strict=True)
        # Along the Hessian's own axes the errors are nearly independent, and one product serves a block.
        variance = sum(((scores.T @ x) * self.gains).square() for scores, x in blocks) * count / max(count - 1, 1)
        held_back = self.spread * (1 - self.set_by_data).square()
        return ((variance + held_back) @ self.vectors[: self.n].T.square()).sqrt()

    def by_chance(self, count: int, seed: int) -> Iterator[Tensor]:
        """Recurrent weights that the same fit finds when its residuals are out of step with the neurons."""
        surrogates = Surrogates(self.fit.trial, self.fit.inputs)
        x, scale = self.x[surrogates.rows], (len(self.x) / len(surrogates.rows)) ** 0.5
        for rows in surrogates.draw(count, np.random.default_rng(seed)):
            yield scale * (((self.scores[rows].T @ x) * self.gains) @ self.vectors[: self.n].T)
