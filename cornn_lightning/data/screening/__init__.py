"""Finds what is not activity, or not a neuron, and serves the trials without it. Everything streams."""

from typing import Any

import numpy as np

from cornn_lightning.data.mask import Mask
from cornn_lightning.data.screening.bulk import bulk_of
from cornn_lightning.data.screening.columns import odd_columns, swapped_axes
from cornn_lightning.data.screening.duplicates import duplicates
from cornn_lightning.data.screening.fillers import padding, sentinels
from cornn_lightning.data.screening.findings import Finding, messages
from cornn_lightning.data.screening.impulses import flashes, wild_samples
from cornn_lightning.data.survey import extremes_of
from cornn_lightning.data.trials import Trials

__all__ = ["Finding", "as_fitted", "check", "checked", "messages", "screen"]
_FEWEST_FRAMES = 20


def screen(trials: Trials) -> tuple[Trials, list[Finding]]:
    """The same trials with padding, sentinels, flash frames and wild samples as NaN, and what was found.

    The trials are judged by their own values, whatever their units, so this serves for new ones too.
    """
    findings: list[Finding] = []
    seen = trials.frozen().trimmed()
    for find in (padding, sentinels, flashes, wild_samples):
        if seen.n_frames < _FEWEST_FRAMES or not extremes_of(seen).active.any():
            break
        found, mask = find(seen)
        findings += found
        if mask:
            trials = trials.masked(mask)
            seen = trials.frozen().trimmed()
    return trials, findings


def checked(trials: Trials) -> tuple[Trials, list[Finding]]:
    """The trials as they are to be fitted, and all that was found.

    They are screened and trimmed, and columns that are certainly no neurons are held constant.
    """
    given = trials.frozen()
    trials, findings = screen(given)
    trials, aside = trials.trimmed(), dict[int, float]()
    if swapped := swapped_axes(trials):  # nothing else can be judged
        trials, findings = given.trimmed(), swapped
    elif trials.n_frames >= _FEWEST_FRAMES:
        findings += (odd := odd_columns(trials))
        others = [neuron for found in odd if found.kind != "clipped" for neuron in found.neurons]
        findings += duplicates(trials, np.setdiff1d(np.arange(trials.n_neurons), others))
        for found in odd:
            if found.certain and found.kind != "empty":
                aside |= {neuron: float(bulk_of(trials).median[neuron]) for neuron in found.neurons}
    trials.forget("bulk")
    trials = trials.masked(Mask(constants=aside))
    trials.copies = [found.neurons for found in findings if found.kind == "duplicate"]
    return trials, findings


def was_screened(metrics: dict[str, Any]) -> bool:
    """False only if the model with these metrics was fitted with ``screen=False``."""
    return bool(metrics.get("settings", {}).get("screen", True))


def as_fitted(trials: Trials, metrics: dict[str, Any]) -> tuple[Trials, list[Finding]]:
    """:func:`checked`, unless the model with these metrics was fitted with ``screen=False``."""
    if was_screened(metrics):
        return trials.remember("checked", lambda: checked(trials))
    return trials.remember("unchecked", lambda: (trials.frozen().trimmed(), []))


def screened_for(trials: Trials, metrics: dict[str, Any]) -> Trials:
    """:func:`screen`, unless the model with these metrics was fitted with ``screen=False``."""
    return screen(trials)[0] if was_screened(metrics) else trials


def check(activity: Any) -> list[Finding]:
    """Find what is not a neuron, or not activity. ``fit`` does so too: it leaves out what is certain, and warns.

    Args:
        activity: What ``fit`` takes. Files and memory maps are streamed, and nothing is changed.

    Returns:
        The findings, each with its ``kind``, ``neurons``, ``frames`` and ``message``; none for a clean recording.
    """
    return checked(Trials.build(activity, least_frames=1))[1]
