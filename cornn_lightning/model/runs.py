"""Runs of a network through many trials side by side, each with its own inputs and light."""

from collections.abc import Callable, Iterable, Iterator, Sequence

import torch
from torch import Tensor

from cornn_lightning.data.trials import Trial
from cornn_lightning.model.state import Parts


def _held(series: Tensor, trial: Trial, first: int, n_steps: int) -> Tensor:
    """A trial's rows from this one on. Past its end, the last is held."""
    return series[(trial.start + first + torch.arange(n_steps)).clamp(max=trial.stop - 1)]


def rates_through(
    model: Parts, trials: Sequence[Trial], state: Tensor, push: Callable[[int], Tensor]
) -> Iterator[Tensor]:
    """The rates ``(copies, trials, neurons)`` in each frame of the longest trial.

    Args:
        model: The network, its inputs' units and its gains for light.
        trials: Only their lengths, inputs and stimulation are used.
        state: The leaking variable in the first frame.
        push: What is added to it in the step from a frame.
    """
    network, n_steps, drive, light = model.network, max(trial.length for trial in trials) - 1, None, None
    if trials[0].inputs is not None:
        drive = model.drive(
            torch.stack([_held(each.inputs, each, 0, n_steps) for each in trials], 1).to(state.device)
        )
    if lights := [(each.stimulation, each) for each in trials if each.stimulation is not None]:
        light = torch.stack([_held(*each, 1 - model.stimulation_delay, n_steps) for each in lights], 1).to(state)
    yield network.to_rates(state)
    for step in range(n_steps):
        currents = network.currents_at(state, None if drive is None else drive[step])
        if light is not None:
            currents = currents + model.stimulation_gain * light[step]
        state = network.advance(state, currents) + push(step)
        yield network.to_rates(state)


def through_filter(frames: Iterable[Tensor], kept: Tensor) -> Iterator[Tensor]:
    """``trace' = kept trace + (1 - kept) frame``, from the first frame."""
    trace = None
    for frame in frames:
        yield (trace := frame if trace is None else frame.lerp(trace, kept.to(frame)))
