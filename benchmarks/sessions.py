"""One network from several recordings: simulated days, named worms, and a mouse."""

import warnings

import numpy as np
from sklearn.metrics import roc_auc_score

import cornn_lightning as cornn
from benchmarks.measure import timed
from benchmarks.problems import fit
from tests.experiments import Brain, off_diagonal_r
from tests.forecast_score import RECORDINGS


def simulated(seed, n_neurons=200, n_frames=3000):
    brain = Brain(n_neurons, seed=seed)
    days = [brain.session(n_frames, brain.rng.permutation(n_neurons)[: 4 * n_neurons // 5]) for _ in range(4)]
    seconds, model = timed(lambda: fit(days))
    return {"r": off_diagonal_r(model.recurrent_weight, brain.weights_of(model.neuron_ids)), "seconds": seconds}


def areas(models, atlas):
    """Of the size of the signed weights, averaged over the models in which a pair was recorded together."""
    place = {name: index for index, name in enumerate(atlas["names"])}
    total, count = np.zeros((2, len(place), len(place)))
    for model in models:
        own = [index for index, name in enumerate(model.neuron_ids) if name in place]
        pairs, together = np.ix_(*[[place[model.neuron_ids[index]] for index in own]] * 2), np.ix_(own, own)
        is_seen = model.recorded_together.numpy()[together] > 0
        total[pairs] += model.effective_weight.numpy()[together] * is_seen
        count[pairs] += is_seen
    known, size = (count > 0) & ~np.eye(len(place), dtype=bool), np.abs(total) / count.clip(1)
    tested = known & ~np.isnan(atlas["truth"])
    return {
        "atlas": float(roc_auc_score(atlas["truth"][tested], size[tested])),
        "anatomy": float(roc_auc_score((atlas["chemical"] + atlas["gap"] > 0)[known], size[known])),
        "pairs": [int(tested.sum()), int(known.sum())],
    }


def summary(recordings):
    seconds, model = timed(lambda: fit(recordings, rank="full"))
    return model, {
        "neurons": model.n_neurons,
        "measurement": model.metrics["choices"]["measurement"],
        "converged": model.converged,
        "rounds": model.metrics["solver"]["iterations"],
        "seconds": seconds,
    }


def worms():
    atlas = dict(np.load(RECORDINGS.with_name("ground-truth") / "worm_atlas.npz"))
    recordings = [cornn.read(path) for path in sorted((RECORDINGS / "named_worms").glob("*.npz"))]
    model, figures = summary(recordings)
    separate = [fit(each, rank="full") for each in recordings]
    return figures | {
        "one model": areas([model], atlas),
        "separate fits": areas(separate, atlas),
        "separate fits that converged": sum(bool(each.converged) for each in separate),
    }


def mouse():
    data = np.load(RECORDINGS / "mouse_days" / "mouse3.npz")
    return summary(
        [
            cornn.Recording(data["activity"][data["session"] == day], neuron_ids=range(data["activity"].shape[1]))
            for day in np.unique(data["session"])
        ]
    )[1]


def run():
    warnings.simplefilter("ignore", cornn.CORNNWarning)
    figures = {f"network {seed}": simulated(seed) for seed in range(3)}
    return figures | ({"worms": worms(), "mouse": mouse()} if RECORDINGS.is_dir() else {})
