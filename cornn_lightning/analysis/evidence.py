"""Warnings that go with any analysis of a model whose coupling the data do not support."""

from cornn_lightning.errors import warn
from cornn_lightning.model import DynamicalModel


def warn_if_unsupported(model: DynamicalModel, subject: str) -> None:
    """Warn the caller's caller if the model failed its verdict. ``subject`` is what was asked for."""
    held_out = model.metrics.get("held_out") or {}
    if held_out.get("shared_signal_suffices"):
        reason = "common input or an artefact would explain its forecasts as well as its coupling does"
    elif held_out.get("coupling_helps") is False:
        reason = "its coupling could not be told from chance"
    else:
        return
    warn(f"Do not take this model's {subject} as a finding: {reason}.")
