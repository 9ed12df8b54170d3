"""The frames that a joint model keeps while they are few, with their fitted states.

Early frames say much more once the weights are better known, since their rates then are too. A quadratic in the
weights would hold only what they said at the time.
"""

import itertools
from typing import Any

import torch
from torch import Tensor

from cornn_lightning.data.trials import Trial, Trials
from cornn_lightning.solvers.latent.problem import Problem
from cornn_lightning.solvers.latent.start import largest_bin


def most_frames(n_neurons: int) -> int:
    """Up to 100 frames for each neuron, and 2 million samples. They bound the cost of an update."""
    return min(max(100 * n_neurons, 3000), 2**21 // n_neurons)


def frames_of(trials: Trials, problem: Problem) -> dict[str, Any]:
    """Plain values and tensors, with the states in the units of the model."""
    (chunk,), at, table = trials.chunks(lookahead=0, frames=trials.n_frames), problem.at, problem.table
    parts = {"activity": chunk.activity, "inputs": chunk.inputs, "stimulation": chunk.stimulation}
    return {
        name: None if part is None else part.clone(memory_format=torch.contiguous_format)
        for name, part in parts.items()
    } | {
        "pieces": [(trial.length, trial.first_frame, trial.session) for trial in trials],
        "states": ((at.states - at.offset) / at.gain)[:, : int(table.columns[-1]) + 1].cpu(),
        "bin": table.bin,
    }


def bin_for(bin: int, new: Trials) -> int:
    """That of the earlier frames, unless the new trials do not allow it."""
    return 1 if largest_bin(new) < bin else bin


def trials_of(frames: dict[str, Any], new: Trials | None = None) -> Trials:
    """The kept trials, followed by the new ones as a part of the last session or of a later one."""
    activity, inputs, light = (
        None if frames[name] is None else frames[name].cpu() for name in ("activity", "inputs", "stimulation")
    )
    stops = itertools.accumulate(length for length, _, _ in frames["pieces"])
    found = [
        Trial(activity, inputs, stop - length, stop, number, first, stimulation=light, session=session)
        for number, (stop, (length, first, session)) in enumerate(zip(stops, frames["pieces"], strict=True))
    ]
    found += [trial._replace(session=max(found[-1].session, trial.session)) for trial in new or ()]
    if any(trial.stimulation is not None for trial in found):
        found = [trial._replace(stimulation=_light_of(trial)) for trial in found]
    return Trials(found)


def _light_of(trial: Trial) -> Tensor:
    return torch.zeros(()).expand(trial.activity.shape) if trial.stimulation is None else trial.stimulation
