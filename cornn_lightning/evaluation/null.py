"""Whether neurons predict each other better than they do once they are shifted apart in time.

The statistic is that of a linear stand-in for the network, which is refitted to every surrogate: the share of the
error left by each neuron's own past and the inputs that the other neurons remove on unseen folds. It is averaged
over one frame ahead and ten.
"""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from cornn_lightning.data.folds import spread_sample
from cornn_lightning.data.progress import progress_bar
from cornn_lightning.data.surrogates import Surrogates
from cornn_lightning.data.survey import survey_of
from cornn_lightning.data.trials import Trials
from cornn_lightning.model import Measurement
from cornn_lightning.regression.coupling import own_errors
from cornn_lightning.regression.own_history import USUAL_HORIZON
from cornn_lightning.regression.ridge import L2_GRID, removed_share

LEVEL = 0.05
_NEURONS = (48, 160, 480)
_MOST_VALUES, _FEWEST_FRAMES, _FIRST_FRAMES = 2**20, 6000, 3000
_FOLDS = 4
_FEWEST, _MOST, _ENOUGH_ABOVE = 24, 49, 3


def null_test(trials: Trials, seed: int = 0, *, thorough: bool = False, quick: bool = False) -> dict[str, Any]:
    """The statistic, its values on surrogates, and the p-value.

    It looks at a few neurons first, and at more only while the answer is not clear; with ``thorough``, at many.
    With ``quick`` it starts with a few frames too, however few the neurons are.
    """
    active, rng = survey_of(trials).active, np.random.default_rng(seed)
    sizes = sorted({min(size, int(active.sum())) for size in _NEURONS[: 2 + thorough]})
    stages = [(size, max(_MOST_VALUES // size, _FEWEST_FRAMES)) for size in sizes]
    # Trials are not cut short for good, because their surrogates need the repeats.
    if len(sizes) > 1 and len(trials) == 1:
        stages[0] = (sizes[0], _FIRST_FRAMES)
    elif quick and trials.n_frames > _FIRST_FRAMES:
        stages.insert(0, (sizes[0], _FIRST_FRAMES))
    for size, frames in stages:
        some = trials.of_neurons(spread_sample(active, size)).head(frames)
        found = _test(some, rng, is_last=(size, frames) == stages[-1])
        if _is_clear(found["statistic"], found["surrogates"]):
            break
    return found


def _is_clear(observed: float, null: list[float]) -> bool:
    """Whether it is above every surrogate, and five deviations above their mean."""
    return len(null) >= _FEWEST and observed > max(*null, float(np.mean(null) + 5 * np.std(null)))


def _test(trials: Trials, rng: np.random.Generator, is_last: bool) -> dict[str, Any]:
    units = Measurement(trials.n_neurons, trials.n_inputs).to(trials.device)
    units.normalize(survey_of(trials), "standard")
    tables = [_Table(trials, units, stride) for stride in {1, trials.supported_horizon(USUAL_HORIZON)}]
    observed, null = float(np.mean([table.share(None) for table in tables])), list[float]()
    for _ in progress_bar("Null control", range(_MOST if is_last else _FEWEST), unit=" surrogates"):
        seed = rng.integers(2**32)  # one rearrangement for both strides
        null.append(float(np.mean([table.share(np.random.default_rng(seed)) for table in tables])))
        above = sum(value >= observed for value in null)
        if above >= (_ENOUGH_ABOVE if is_last else 1) or _is_clear(observed, null):
            break
    return {
        "kind": tables[0].surrogates.kind,
        "n_neurons": trials.n_neurons,
        "statistic": observed,
        "surrogates": null,
        "p": (1 + above) / (1 + len(null)),
    }


class _Table:
    """Each neuron's state and error, which depend on no other neuron and so serve every surrogate."""

    def __init__(self, trials: Trials, units: Measurement, stride: int) -> None:
        states, errors, others, trial = map(torch.cat, zip(*own_errors(trials, units, stride), strict=True))
        self.states, self.errors = states.T.contiguous(), errors.T.contiguous()
        self.surrogates = Surrogates(trial, others[:, :-1] if trials.n_inputs else None, trials.labels)
        self.others = others[self.surrogates.rows].T
        variance = float(self.states.var(1).mean().nan_to_num() + 1e-12)
        self.ridges = L2_GRID[::2].to(trials.device) * variance * self.others.shape[1]

    def share(self, rng: np.random.Generator | None) -> float:
        n = len(self.states)
        rows = self.surrogates.rows.expand(n, -1) if rng is None else self.surrogates.draw(n, rng)
        x, errors = torch.cat([self.states.gather(1, rows), self.others]), self.errors.gather(1, rows)
        folds = list(zip(x.tensor_split(_FOLDS, 1), errors.tensor_split(_FOLDS, 1), strict=True))
        grams, crosses = (torch.stack([fold[0] @ fold[side].T for fold in folds]).double() for side in (0, 1))
        squares: Tensor = torch.stack([part.square().sum() for _, part in folds]).double()
        return removed_share(grams, crosses, squares, n, self.ridges)[0]
