"""The model in three parts, and its file.

- :class:`Transition`: how rates move in a frame, in a :class:`Network` or a :class:`LowRankNetwork`.
- :class:`Measurement`: how rates become what was recorded.
- :class:`StateEstimate`: what the rates were, given the recording.
"""

from cornn_lightning.model.dynamical_model import DynamicalModel
from cornn_lightning.model.dynamics import Network, Transition
from cornn_lightning.model.low_rank import LowRankNetwork
from cornn_lightning.model.measurement import Measurement
from cornn_lightning.model.sensors import Calcium, Gaussian, Poisson
from cornn_lightning.model.state import StateEstimate

__all__ = [
    "Calcium",
    "DynamicalModel",
    "Gaussian",
    "LowRankNetwork",
    "Measurement",
    "Network",
    "Poisson",
    "StateEstimate",
    "Transition",
]
