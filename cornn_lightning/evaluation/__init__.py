"""Judges any fitted model on any data, and knows nothing of how it was fitted."""

from cornn_lightning.evaluation.metrics import pooled_r2, weight_correlation, weight_slope
from cornn_lightning.evaluation.reproduction import variance_reproduced
from cornn_lightning.evaluation.verdict import evaluate

__all__ = ["evaluate", "pooled_r2", "variance_reproduced", "weight_correlation", "weight_slope"]
