import numpy as np
import torch

from cornn_lightning.evaluation.behaviour import decoding
from cornn_lightning.evaluation.scores import Scorer
from cornn_lightning.sources import as_trials


class Unsmoothed:
    n_neurons = 6

    def smooth(self, activity, *, causal=False):
        return activity.sample(activity.n_frames, lookahead=0).activity


def test_the_penalty_is_not_chosen_on_the_frames_that_are_scored():
    activity = np.random.default_rng(0).normal(size=(10, 100, 6))

    def score(sign):
        behaviour = 10 * activity[..., :1] * np.where(np.arange(10) < 8, 1, sign)[:, None, None]
        trials = as_trials(torch.from_numpy(activity)).labelled(None, behaviour)
        return decoding(Unsmoothed(), Scorer(trials.subset(range(8)), trials.subset([8, 9])))["rates"]

    # The weakest penalty suits the training frames, and gives -3 on reversed ones. The strongest would give -1.25.
    assert score(1) > 0.99 and score(-1) < -2.8
