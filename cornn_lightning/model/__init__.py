"""The model in three parts, and its file.

- :class:`Network`: how rates move from one frame to the next.
- :class:`Measurement`: how rates become what was recorded.
- :class:`StateEstimate`: what the rates were, given the recording.
"""

from cornn_lightning.model.dynamical_model import DynamicalModel
from cornn_lightning.model.dynamics import Network
from cornn_lightning.model.measurement import Measurement
from cornn_lightning.model.sensors import Calcium, Gaussian, Poisson
from cornn_lightning.model.state import StateEstimate

__all__ = ["Calcium", "DynamicalModel", "Gaussian", "Measurement", "Network", "Poisson", "StateEstimate"]
