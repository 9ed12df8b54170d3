"""DataModules: the paper's simulated networks, known flows, and your own recordings."""

from cornn_lightning.datamodules.chaotic import ChaoticDataModule
from cornn_lightning.datamodules.flip_flop import FlipFlopDataModule
from cornn_lightning.datamodules.flows import FlowDataModule
from cornn_lightning.datamodules.recording import RecordingDataModule
from cornn_lightning.datamodules.timed_response import TimedResponseDataModule

__all__ = [
    "ChaoticDataModule",
    "FlipFlopDataModule",
    "FlowDataModule",
    "RecordingDataModule",
    "TimedResponseDataModule",
]
