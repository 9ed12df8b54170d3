"""The rates behind a recording, and its other parts, from the frames on both sides of each moment."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import torch
from torch import Tensor

from cornn_lightning.data.chunk import Chunk
from cornn_lightning.data.trials import Layout, Trial, Trials
from cornn_lightning.model import DynamicalModel
from cornn_lightning.model.observer import Observer
from cornn_lightning.model.windows import fill_missing
from cornn_lightning.optim.precision import own_precision
from cornn_lightning.solvers.latent import exchange
from cornn_lightning.solvers.latent.problem import Problem
from cornn_lightning.solvers.latent.table import Table
from cornn_lightning.solvers.latent.unknowns import Form

_CONTEXT, _VALUES_PER_CHUNK = 128, 2**22


class Decomposition(NamedTuple):
    """``signal + drift + artefact + residual`` is the recording. Each is laid out as it was, in the user's units.

    Attributes:
        signal: What the network's rates alone would show, as from :func:`smooth`.
        drift: Each neuron's slow baseline, with what bleaching takes from its signal.
        artefact: What all the artefacts add to each trace.
        residual: Measurement noise and wild samples; NaN where the recording is.
        hidden_inputs: A column for each input, whose deviation is about 1. ``model.nuisance.hidden_loadings`` has
            what each adds to the currents.
    """

    signal: Any
    drift: Any
    artefact: Any
    residual: Any
    hidden_inputs: Any


class _Parts(NamedTuple):
    """``(frames, neurons)`` in the network's units, and ``(frames, hidden inputs)``."""

    rates: Tensor
    signal: Tensor
    drift: Tensor
    artefact: Tensor
    hidden: Tensor


def smooth(
    model: DynamicalModel, activity: Any, inputs: Any = None, *, deconvolve: bool = False, stimulation: Any = None
) -> Any:
    """The estimated activity without noise, drift and artefacts, in the user's units and layout. Gaps are filled.

    It uses later frames too, so it is no forecast. A model of the noise lets the network say what is signal. The
    filtered model takes local means, and the exact one returns the recording.

    Args:
        activity: What ``fit`` takes.
        inputs: Needed if the model has inputs.
        deconvolve: Give the rates themselves, without the blur of a calcium indicator.
        stimulation: As for ``fit``.
    """
    trials = model.trials_of(activity, inputs, stimulation)
    parts = [
        model.measurement.decode(rates.to(chunk.activity.dtype))
        for chunk, rates in smoothed_chunks(model, trials, deconvolve)
    ]
    return Layout(activity, trials).restore(model.possible(torch.cat(parts)))


def decompose(
    model: DynamicalModel, activity: Any, inputs: Any = None, *, stimulation: Any = None
) -> Decomposition:
    """Split a recording into the network's signal, drift, artefacts and the rest, and find the hidden inputs.

    A term that the model lacks is zero.

    Args:
        activity: What ``fit`` takes; it need not be what was fitted.
        inputs: Needed if the model has inputs.
        stimulation: As for ``fit``.
    """
    trials, found = model.trials_of(activity, inputs, stimulation), []
    for chunk, parts in _decomposed_chunks(model, trials):
        signal, drift, artefact, hidden = (part.to(chunk.activity.dtype) for part in parts[1:])
        scale = model.measurement.scale.to(signal)
        found.append((model.possible(model.measurement.decode(signal)), scale * drift, scale * artefact, hidden))
    signal, drift, artefact, hidden = (torch.cat(part) for part in zip(*found, strict=True))
    recorded = torch.cat([chunk.activity for chunk in (trials.unscreened or trials).chunks(lookahead=0)]).to(
        signal
    )
    whole = signal, drift, artefact, recorded - signal - drift - artefact, hidden
    return Decomposition(*map(Layout(activity, trials).restore, whole))


def smoothed_chunks(
    model: DynamicalModel, trials: Trials, deconvolve: bool = True
) -> Iterator[tuple[Chunk, Tensor]]:
    """Each chunk, with the network's rates at the frames that it answers for."""
    return (
        (chunk, parts.rates if deconvolve else parts.signal) for chunk, parts in _decomposed_chunks(model, trials)
    )


def _decomposed_chunks(model: DynamicalModel, trials: Trials) -> Iterator[tuple[Chunk, _Parts]]:
    for chunk in trials.chunks(_CONTEXT, _CONTEXT, max(_VALUES_PER_CHUNK // model.n_neurons, 4 * _CONTEXT)):
        chunk = model.checked_chunk(chunk)
        yield chunk, _Parts(*(part[chunk.origins(0)] for part in _parts(model, chunk)))


def table_of(model: DynamicalModel, chunk: Chunk) -> Table:
    pieces = [
        Trial(
            chunk.activity,
            chunk.inputs,
            rows.start,
            rows.stop,
            piece.trial,
            piece.first_frame,
            stimulation=chunk.stimulation,
        )
        for piece, rows in chunk.spans()
    ]
    return Table(Trials(pieces), model.measurement, model.alpha.dtype, delay=model.stimulation_delay)


def settled(model: DynamicalModel, table: Table, are_new: bool) -> Problem:
    """The joint problem with the model's weights and the best rates for them.

    If the frames ``are_new`` to the weights, the weights' errors count as more process noise.
    """
    problem = exchange.problem_of(model, table, Form(bias=True, self_connections=True))
    problem.levels.step_variance *= 1 + are_new * float(exchange.observer_of(model).weight_error) ** 0.5 / 4
    problem.find_rates(12)
    return problem


@torch.inference_mode(False)
@torch.no_grad()
@own_precision()
def _parts(model: DynamicalModel, chunk: Chunk) -> _Parts:
    if not model.state_estimate.has_memory:
        rates = fill_missing(model.measurement.encode(chunk.activity), chunk.before)
        return _Parts(rates, rates, 0 * rates, 0 * rates, rates[:, :0])
    table = table_of(model, chunk)
    if isinstance(model.state_estimate, Observer):
        problem = settled(model, table, are_new=True)
        at, (signal, drift, _) = problem.at, problem.objective.misfit.traces(problem.at)
        drift = 0 * signal if drift is None else drift + signal * problem.objective.misfit.fading(at)
        found, hidden = [at.rates, signal, drift, at.artefact_loadings @ at.artefacts], at.hidden
    else:
        signal, _ = table.smoothed(table.best_width())
        found, hidden = [signal, signal, 0 * signal, 0 * signal], signal[:0]
    whole = signal.new_zeros(4, len(chunk.activity), model.n_neurons)
    whole[..., model.measurement.active] = torch.stack([part.T[table.columns] for part in found])
    return _Parts(whole[0], whole[1], whole[2], whole[3], hidden.T[table.columns])
