"""Questions to put to a fitted model."""

from cornn_lightning.model import DynamicalModel


class AnalyzableModel(DynamicalModel):
    """A model with the analyses as its methods."""
