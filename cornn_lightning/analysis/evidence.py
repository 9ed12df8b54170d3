"""Warnings that go with any analysis: of coupling that the data do not support, and of missing light."""

from cornn_lightning.data.trials import Trials
from cornn_lightning.errors import warn
from cornn_lightning.model import DynamicalModel

NOT_WIRING = (
    "Low-rank weights describe the population's dynamics, and not its wiring. To ask which neuron drives which, "
    "fit with rank='full'."
)


def warn_if_unsupported(model: DynamicalModel, subject: str) -> bool:
    """Warn the caller's caller if the model failed its verdict. ``subject`` is what was asked for.

    Shared signals are what a low rank models, so they count against the full rank alone.
    """
    held_out = model.metrics.get("held_out") or {}
    if held_out.get("shared_signal_suffices"):
        if model.rank is not None:
            return False
        reason = "common input or an artefact would explain its forecasts as well as its coupling does"
    elif held_out.get("coupling_helps") is False:
        is_full = model.rank is None
        reason = (
            "no coupling between the neurons was found" if is_full else "its neurons do not predict each other"
        )
    else:
        return False
    warn(f"Do not take this model's {subject} as a finding: {reason}.")
    return True


def warn_if_linear(model: DynamicalModel) -> None:
    """A linear system has one point at most, so other attractors need a network that beats it."""
    if (model.metrics.get("dynamics") or {}).get("nonlinear") is False:
        warn("These attractors are not supported: a linear system matches the held-out data as well.")


def warn_if_light_is_missing(model: DynamicalModel, trials: Trials) -> str | None:
    """Warn, and give the warning's words, if a model that was fitted with stimulation is given frames without."""
    if trials.has_stimulation or not model.stimulated.any():
        return None
    warn(
        words
        := "The model was fitted with stimulation, but none was given with this activity, so any response to "
        "it is taken for the network's own doing. Pass stimulation as to fit, or zeros if there was none."
    )
    return words
