"""Callbacks that score a :class:`CORNN` for any Lightning logger. TensorBoard also gets pictures."""

from cornn_lightning.callbacks.pictures import Pictures
from cornn_lightning.callbacks.r2 import R2
from cornn_lightning.callbacks.weight_correlation import WeightCorrelation

__all__ = ["R2", "Pictures", "WeightCorrelation"]
