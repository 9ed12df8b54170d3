"""Finds what is not activity, or not a neuron, and serves the trials without it. Everything streams."""

import copy
from functools import partial
from typing import Any

import numpy as np

from cornn_lightning.data.chunk import Chunk
from cornn_lightning.data.mask import Mask
from cornn_lightning.data.screening.artefacts import artefacts
from cornn_lightning.data.screening.bulk import bulk_of
from cornn_lightning.data.screening.columns import odd_columns, swapped_axes
from cornn_lightning.data.screening.duplicates import duplicates
from cornn_lightning.data.screening.fillers import flat_stretches, padding, sentinels
from cornn_lightning.data.screening.findings import Finding, messages
from cornn_lightning.data.screening.preparation import joined_trials, smoothed
from cornn_lightning.data.screening.reach import Known
from cornn_lightning.data.survey import extremes_of
from cornn_lightning.data.trials import Trials

__all__ = ["Finding", "Known", "as_fitted", "checked", "messages", "screen", "was_screened"]
_FEWEST_FRAMES = 20


def screen(trials: Trials, known: Known | None = None) -> tuple[Trials, list[Finding]]:
    """The same trials with what is no activity as NaN, and what is no input filled; and what was found.

    They are judged by their own values, whatever their units, unless a model has seen over twice as many frames.
    Trials that were screened are returned as they are.
    """
    if trials.findings is not None:
        return trials, trials.findings
    given, known = trials, known if known and known.n_frames > 2 * trials.n_frames else None
    findings: list[Finding] = []
    if known and all(_is_plain(chunk, known) for chunk in trials.chunks(2, 0)):
        trials = copy.copy(trials)
        trials.findings = findings
        return trials, findings
    if trials.n_inputs:
        _, findings, mask = _sifted(trials.inputs_alone(), known and known.inputs, of_inputs=True)
        trials = trials.with_inputs_filled(mask) if mask else trials
    trials, found, _ = _sifted(trials, known)
    if known and _is_most(found, trials):  # these are other units
        return screen(given)
    trials.findings, trials.unscreened = findings + found, given
    return trials, trials.findings


def _sifted(trials: Trials, known: Known | None, of_inputs: bool = False) -> tuple[Trials, list[Finding], Mask]:
    """Apply each rule to what the earlier ones left. An input may well be 0, or stand still."""
    rules = [partial(rule, known=known, of_inputs=of_inputs) for rule in (sentinels, artefacts)]
    if not of_inputs:
        rules.insert(1, partial(flat_stretches, known=known))
    if not of_inputs and trials.n_frames >= _FEWEST_FRAMES:
        rules.insert(0, partial(padding))
    trials, findings, masks = copy.copy(trials.frozen()), list[Finding](), Mask()
    for rule in rules:
        seen = trials.trimmed()
        if extremes_of(seen).empty.all() or (not known and seen.n_frames < _FEWEST_FRAMES):
            break
        with np.errstate(divide="ignore", invalid="ignore", over="ignore"):  # constant and empty neurons
            found, mask = rule(seen)
        trials, findings, masks = trials.masked(mask), findings + found, masks | mask
    return trials, findings, masks


def _is_plain(chunk: Chunk, known: Known) -> bool:
    """Whether no rule could find anything. This glance is all that clean frames cost in a closed loop."""
    values = chunk.activity.numpy()
    is_still = (values[2:] == values[1:-1]) & (values[2:] == values[:-2])
    is_silent = known.has_floor & (values[2:] == known.lowest)
    if (is_still & ~is_silent).any() or not (values.any(1).all() or known.has_floor.all()):
        return False
    has_plain_inputs = chunk.inputs is None or not known.inputs or known.inputs.is_ordinary(chunk.inputs.numpy())
    return has_plain_inputs and known.is_ordinary(values)


def _is_most(findings: list[Finding], trials: Trials) -> bool:
    """Whether artefacts were found in most neurons and in most frames."""
    found = [each for each in findings if each.kind in ("flash", "wild", "sentinel")]
    neurons = {neuron for each in found for neuron in each.neurons or range(trials.n_neurons)}
    frames = {frame for each in found for frame in each.frames}
    return 2 * len(neurons) > trials.n_neurons and 2 * len(frames) > max(trials.n_frames, _FEWEST_FRAMES)


def checked(trials: Trials) -> tuple[Trials, list[Finding]]:
    """The trials as they are to be fitted, and all that was found.

    They are screened and trimmed, and columns that are certainly no neurons are held constant.
    """
    trials, findings = screen(trials)
    given, findings = trials.unscreened or trials, list(findings)
    trials, aside = trials.frozen().trimmed(), dict[int, float]()
    if swapped := swapped_axes(trials):  # nothing else can be judged
        trials, findings = given.frozen().trimmed(), swapped
    elif trials.n_frames >= _FEWEST_FRAMES:
        findings += (odd := odd_columns(trials))
        others = [neuron for found in odd if found.kind != "clipped" for neuron in found.neurons]
        findings += duplicates(trials, np.setdiff1d(np.arange(trials.n_neurons), others))
        if extremes_of(trials).active.any():
            findings += smoothed(trials) + joined_trials(trials)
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
