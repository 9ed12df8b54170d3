"""Elephant's GPFA (Yu et al. 2009) under the co-smoothing protocol. Elephant is optional."""

import contextlib
import io
from importlib.util import find_spec

import numpy as np

from benchmarks.measure import timed
from tests import populations

DIMENSIONS = (4, 8, 12)
PENALTIES = (1e-4, 1e-3, 1e-2)
LONGEST = 200  # frames: GPFA inverts a matrix with a row for each latent in each frame of a trial


def spike_trains(trials, units, bin_ms):
    """For each piece of a trial, a train for each unit, with the spikes in the middle of their bins."""
    import neo

    pieces = [trial[first : first + LONGEST, units] for trial in trials for first in range(0, len(trial), LONGEST)]
    return [
        [
            neo.SpikeTrain(
                np.repeat(np.arange(len(counts)) + 0.5, counts) * bin_ms, len(counts) * bin_ms, units="ms"
            )
            for counts in piece.T.astype(int)
        ]
        for piece in pieces
    ]


def co_smoothing(data, dt, dimensions=DIMENSIONS):
    """GPFA sees the units that stay visible. A Poisson regression on its latents predicts the hidden ones.

    The regression gets the penalty that scores best, and the seconds are those of GPFA's ``fit`` alone.
    """
    if not find_spec("elephant"):
        return {"skipped": "needs `pip install elephant`"}
    from elephant.gpfa import GPFA
    from quantities import ms

    bin_ms = round(1000 * dt)
    training, held_out = (spike_trains(trials, ~data.hidden, bin_ms) for trials in (data.training, data.held_out))
    figures = {}
    for dimension in dimensions:
        gpfa = GPFA(bin_size=bin_ms * ms, x_dim=dimension)
        with contextlib.redirect_stdout(io.StringIO()):
            seconds, _ = timed(lambda gpfa=gpfa: gpfa.fit(training))
            latents = [np.hstack(gpfa.transform(part, ["latent_variable"])).T for part in (training, held_out)]
        rates = (populations.poisson_read_out(*latents, data, penalty) for penalty in PENALTIES)
        score = max(populations.bits_per_spike(each, data) for each in rates)
        figures[f"{dimension} latents"] = {"bits per spike": score, "seconds": seconds}
    return figures
