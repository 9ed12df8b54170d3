"""What a model says of a recording, from the frames on both sides of each moment."""

from collections.abc import Iterator
from typing import Any, NamedTuple, cast

import torch
from torch import Tensor

from cornn_lightning.data.chunk import Chunk
from cornn_lightning.data.trials import Layout, Trials
from cornn_lightning.memory import explaining_memory
from cornn_lightning.model import DynamicalModel
from cornn_lightning.model.inference import posterior
from cornn_lightning.model.inference.latent_filter import parts_of
from cornn_lightning.optim.precision import own_precision
from cornn_lightning.solvers.latent.smoothing import decomposed_chunks
from cornn_lightning.solvers.low_rank.stored import tuning_covariance


class Posterior(NamedTuple):
    """Arrays are laid out as the activity was. A model of full rank gives the rates, and ``None`` for the rest.

    Attributes:
        latents: The mean of the state, with a column for each of its ``rank`` entries. In the training frames it
            has mean 0 and covariance 1.
        rates: The mean of each neuron's rate, in the user's units.
        deviation: The standard deviation of each rate: what is uncertain of the state, and of the neuron's fitted
            tuning.
        log_likelihood: Of all the samples, in nats: a lower bound, with the state integrated out.
    """

    latents: Any
    rates: Any
    deviation: Any
    log_likelihood: float | None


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


@explaining_memory()
def infer(
    model: DynamicalModel,
    activity: Any,
    inputs: Any = None,
    *,
    deconvolve: bool = False,
    stimulation: Any = None,
    causal: bool = False,
) -> Posterior:
    """The latent state behind a recording, and the rates with their uncertainty.

    Args:
        activity: What ``fit`` takes; it need not be what was fitted. NaN is a missing sample.
        inputs: Needed if the model has inputs.
        deconvolve: Give the rates themselves, without the blur of a calcium indicator.
        stimulation: As for ``fit``.
        causal: Use no frame after each moment. There is then no ``deviation`` and no ``log_likelihood``.
    """
    trials = model.trials_of(activity, inputs, stimulation)

    def whole(parts: list[Tensor]) -> Any:
        return Layout(activity, trials).restore(torch.cat(parts))

    def decoded(chunk: Chunk, rates: Tensor) -> Tensor:
        return model.possible(model.measurement.decode(rates.to(chunk.activity.dtype)))

    if causal:
        chunks, states, traces = zip(*filtered_chunks(model, trials, deconvolve), strict=True)
        in_units = whole(list(map(decoded, chunks, traces)))
        return Posterior(whole(list(states)) if model.infers_latents else None, in_units, None, None)
    if not model.infers_latents:
        return Posterior(
            None, whole([decoded(*pair) for pair in smoothed_chunks(model, trials, deconvolve)]), None, None
        )
    latents, rates, deviations, log_likelihood = [], [], [], 0.0
    solver = getattr(model, "solver", None)
    covariance = solver and tuning_covariance(solver.state_dict(), parts_of(model))
    for each in posterior.inferred(model, trials, deconvolve, covariance):
        rates.append(decoded(each.chunk, each.rates))
        latents.append(each.latents.to(rates[-1]))
        deviations.append((each.deviation * model.measurement.scale).to(rates[-1]))
        log_likelihood += each.log_likelihood
    return Posterior(whole(latents), whole(rates), whole(deviations), log_likelihood)


@explaining_memory()
def smooth(
    model: DynamicalModel,
    activity: Any,
    inputs: Any = None,
    *,
    deconvolve: bool = False,
    stimulation: Any = None,
    causal: bool = False,
) -> Any:
    """The estimated activity without noise, drift and artefacts, in the user's units and layout. Gaps are filled.

    It is the ``rates`` of :func:`infer`. By default it uses later frames too. A neuron that is NaN
    throughout is predicted from the others. The filtered model takes local means, and the exact one
    returns the recording.

    Args:
        activity: What ``fit`` takes.
        inputs: Needed if the model has inputs.
        deconvolve: Give the rates themselves, without the blur of a calcium indicator.
        stimulation: As for ``fit``.
        causal: Use no frame after each moment, so that no response leaks backward in time.
    """
    return infer(model, activity, inputs, deconvolve=deconvolve, stimulation=stimulation, causal=causal).rates


@explaining_memory()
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
    for chunk, parts in _terms(model, trials):
        signal, drift, artefact, hidden = (part.to(chunk.activity.dtype) for part in parts)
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
    if model.infers_latents:
        return ((each.chunk, each.rates) for each in posterior.inferred(model, trials, deconvolve))
    return (
        (chunk, parts.rates if deconvolve else parts.signal) for chunk, parts in decomposed_chunks(model, trials)
    )


@torch.no_grad()
def filtered_chunks(
    model: DynamicalModel, trials: Trials, deconvolve: bool
) -> Iterator[tuple[Chunk, Tensor, Tensor]]:
    """The same from the frames up to each, with the state before them: at low rank the latents."""
    for chunk in trials.chunks(model.lookback, 0, device=model.alpha.device):
        with own_precision():
            chunk = model.checked_chunk(chunk)
            found = model.state_estimate(model, model.measurement.encode(chunk.activity), chunk, chunk.origins(0))
        # A reader's smoothing is no part of the rates.
        is_rate = deconvolve or found.trace is None or bool(model.measurement.smoothing)
        rates = found.rates if is_rate else cast(Tensor, found.trace)
        if not deconvolve:
            rates = model.measurement.response(rates)
        yield chunk, found.belief[0].mean.to(rates) if model.infers_latents else found.rates, rates


def _terms(model: DynamicalModel, trials: Trials) -> Iterator[tuple[Chunk, tuple[Tensor, ...]]]:
    """The signal, the drift, the artefacts and the hidden inputs. At low rank, all that is shared is signal."""
    if not model.infers_latents:
        yield from ((chunk, parts[1:]) for chunk, parts in decomposed_chunks(model, trials))
        return
    for chunk, _, signal, *_ in posterior.inferred(model, trials, deconvolve=False):
        yield chunk, (signal, posterior.drift(model, chunk, signal), torch.zeros_like(signal), signal[:, :0])
