"""Questions to put to a fitted model. Each is a function of the model, and also a method of :class:`CORNN`.

States go in and come out in the user's units. Only the network is asked, without the filter that ``forecast``
applies to a noisy recording.
"""

from cornn_lightning.analysis.attractor_search import Attractor, attractors
from cornn_lightning.analysis.connections import connections
from cornn_lightning.analysis.currents import RegionCurrents, region_currents
from cornn_lightning.analysis.fixed_point_search import FixedPoints, fixed_points
from cornn_lightning.analysis.generating import generate
from cornn_lightning.analysis.interventions import Clamp, Intervention, Silence, Stimulate, intervene
from cornn_lightning.analysis.linearization import jacobian
from cornn_lightning.analysis.posterior import Decomposition, Posterior, decompose, infer, smooth
from cornn_lightning.analysis.responses import responses
from cornn_lightning.analysis.targeting import Stimulation, choose_stimulation
from cornn_lightning.model import DynamicalModel
from cornn_lightning.model.dynamics import Transition
from cornn_lightning.model.state import StateEstimate

__all__ = [
    "AnalyzableModel",
    "Attractor",
    "Clamp",
    "Decomposition",
    "FixedPoints",
    "Intervention",
    "Posterior",
    "RegionCurrents",
    "Silence",
    "Stimulate",
    "Stimulation",
    "as_model",
    "attractors",
    "choose_stimulation",
    "connections",
    "decompose",
    "fixed_points",
    "generate",
    "intervene",
    "jacobian",
    "region_currents",
    "responses",
]


class AnalyzableModel(DynamicalModel):
    """A model with the analyses as its methods."""

    infer = infer
    smooth = smooth
    decompose = decompose
    connections = connections
    attractors = attractors
    fixed_points = fixed_points
    generate = generate
    jacobian = jacobian
    region_currents = region_currents
    intervene = intervene
    responses = responses
    choose_stimulation = choose_stimulation


def as_model(network: Transition) -> AnalyzableModel:
    """Wrap a bare network, such as a DataModule's ``generator``, to put the same questions to it."""
    model = AnalyzableModel(network.n_neurons, network.n_inputs, dynamics=network.dynamics, rank=network.rank)
    model.network, model.state_estimate = network, StateEstimate()
    if network.rank is not None:
        model.take_latent_noise()
    return model.to(network.alpha.device)
