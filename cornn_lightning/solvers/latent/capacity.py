"""How much of a recording the joint fit holds at once, and the memory that this takes."""

from cornn_lightning.data.trials import Trials
from cornn_lightning.memory import require_memory
from cornn_lightning.model import DynamicalModel
from cornn_lightning.solvers.latent.ranks import ALONE, Ranks
from cornn_lightning.solvers.latent.table import Table

_COPIES = 30  # of the rates and the weights: their gradients, and the optimizer's past steps
_VALUES_HELD, _COLUMNS_PER_NEURON = 2**23, 20


def frames_held(trials: Trials, bin: int = 1) -> int:
    """How many frames are fitted at once. Further ones are added as ``partial_fit`` would add them."""
    return min(
        bin * max(_VALUES_HELD // trials.n_neurons, _COLUMNS_PER_NEURON * trials.n_neurons), trials.n_frames
    )


def held_table(model: DynamicalModel, trials: Trials, bin: int = 1, ranks: Ranks = ALONE) -> Table:
    """Of the first :func:`frames_held`, in the model's units."""
    dtype, n, frames = model.network.dtype, trials.n_neurons, frames_held(trials)
    needed = _COPIES * dtype.itemsize * n * (frames + 2 * n)
    remedy = "Fit fewer neurons, or a low rank."
    require_memory(
        needed, f"The joint model holds the rates of {frames} frames, which", remedy, model.alpha.device
    )
    held = trials.head(frames_held(trials, bin))
    return Table(held, model.measurement, dtype, bin, ranks, model.stimulation_delay)
