"""What the recording says of the weights, and how much of the errors they take up."""

from torch import Tensor

from cornn_lightning.optim.products import linear
from cornn_lightning.solvers.latent.evidence import Evidence
from cornn_lightning.solvers.latent.objective import Objective
from cornn_lightning.solvers.latent.snapshot import Snapshot

_MOST = 0.9  # the axes are not quite independent, so their leverages can add up to more than 1


class WeightEvidence:
    """Along each axis of the shared Hessian, a frequency counts as far as a step's error shows in the recording.

    Attributes:
        information: ``(neurons, axes)``.
        set_by_data: For each neuron, the number of directions of its weights that the data set, and not the ridge.
        left: ``(neurons, bands)``: the share of the errors that the weights leave.
    """

    def __init__(self, objective: Objective, snapshot: Snapshot, evidence: Evidence, ridge: Tensor) -> None:
        table, bands, vectors = objective.table, objective.table.bands, snapshot.axes[1]
        regressors = snapshot.regressors()
        regressors[snapshot.at.weights.shape[1] :] = 0  # hidden inputs pay for their own loadings
        if objective.form.bias:  # it has no prior, and takes the mean alone
            regressors.addcmul_(table.total(regressors), table.steps, value=-1 / table.n_steps)
        power = bands.power(linear(vectors.T, regressors.T)) * (table.n_steps / table.n_columns)
        curvature = snapshot.reach * table.presence / evidence.at(evidence.step_noise, bands.frequencies)
        # Smoothed rates have seen the later frames too, and only about half of what they show could be foreseen.
        curvature *= evidence.beside_drift(bands.frequencies) / 2
        self.information = curvature * bands.counts @ power.T
        if (earlier := objective.history) is not None:
            self.information += earlier.curvature_at(snapshot.at) * (vectors * (earlier.gram @ vectors)).sum(0)
        covariance = (self.information + ridge).reciprocal_()
        self.set_by_data = (self.information * covariance).sum(1, keepdim=True)
        self.left = 1 - (curvature * (covariance @ power)).clamp_(max=_MOST)

    @property
    def directions(self) -> float:
        return float(self.set_by_data.mean())
