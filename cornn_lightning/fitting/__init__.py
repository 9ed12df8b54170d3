"""``fit``: from a recording to a model, with every choice made on held-out data."""

from cornn_lightning.fitting.procedure import fit
from cornn_lightning.fitting.replication import compare, reliability

__all__ = ["compare", "fit", "reliability"]
