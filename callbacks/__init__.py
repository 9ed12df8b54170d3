"""Callbacks that score a :class:`CORNN` during training, for any Lightning logger."""

from cornn_lightning.callbacks.r2 import R2
from cornn_lightning.callbacks.weight_correlation import WeightCorrelation

__all__ = ["R2", "WeightCorrelation"]
