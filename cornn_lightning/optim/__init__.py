"""The optimizer, its losses and its constraints. This package needs torch alone."""

from cornn_lightning.optim.adaptive import AdaptiveLoss
from cornn_lightning.optim.constraints import L1, Constraint, Dale, Mask, NuclearNorm, Proximal, Rank, ZeroDiagonal
from cornn_lightning.optim.hape import HAPE
from cornn_lightning.optim.losses import HuberLoss, LogisticLoss, Loss, SquaredLoss, WeightedLoss

__all__ = [
    "HAPE",
    "L1",
    "AdaptiveLoss",
    "Constraint",
    "Dale",
    "HuberLoss",
    "LogisticLoss",
    "Loss",
    "Mask",
    "NuclearNorm",
    "Proximal",
    "Rank",
    "SquaredLoss",
    "WeightedLoss",
    "ZeroDiagonal",
]
