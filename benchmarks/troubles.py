"""The default call on recordings with drift, artefacts and hidden input, and on worms whose neurons have names."""

import warnings

import numpy as np
from sklearn.linear_model import Ridge

from benchmarks.measure import timed
from benchmarks.problems import fit
from tests import ground_truth, troubles

SINGLE = ("artefact", "neuropil", "common input", "drift", "bleaching", "glitches", "half seen", "quiet")
BEDS = {"clean": (), **{name: (name,) for name in SINGLE}, "all": troubles.ALL}
FOUND = ("measurement", "drift", "artefacts", "hidden_inputs")


def lag_1_ridge(activity, l2=0.1):
    standard = (activity - activity.mean(0)) / activity.std(0)
    return Ridge(l2 * len(standard)).fit(standard[:-1], standard[1:]).coef_


def recover(name, n_networks=5):
    """The rival gets whichever of three ridges suits the true weights best."""
    scores, found = [], []
    for seed in range(n_networks):
        bed = troubles.bed(*BEDS[name], seed=seed)
        seconds, model = timed(lambda bed=bed: fit(bed.activity))
        rival = max(troubles.r(lag_1_ridge(bed.activity, l2), bed.weight) for l2 in (0.01, 0.1, 1))
        scores.append([troubles.r(model.recurrent_weight, bed.weight), rival, seconds])
        found.append([model.metrics["choices"][term] for term in FOUND])
    medians = dict(zip(("r", "lag-1 ridge", "seconds"), np.median(scores, 0).tolist(), strict=True))
    return medians | {"least r": np.min(scores, 0)[0]} | dict(zip(FOUND, zip(*found, strict=True), strict=True))


def areas(worms, weights):
    """Signed weights are averaged over the animals by name, and their sizes rank the pairs."""
    atlas = np.load(ground_truth.FOLDER / "worm_atlas.npz")
    names, (total, count) = atlas["names"].tolist(), np.zeros((2, *atlas["truth"].shape))
    for worm, weight in zip(worms, weights, strict=True):
        own = [index for index, name in enumerate(worm["names"]) if name in names]
        pairs = np.ix_(*[[names.index(name) for name in worm["names"][own]]] * 2)
        total[pairs] += np.asarray(weight)[np.ix_(own, own)]
        count[pairs] += 1
    truths = {"stimulation atlas": atlas["truth"], "anatomy": 1.0 * (atlas["chemical"] + atlas["gap"] > 0)}
    mean = total / np.maximum(count, 1)
    return {name: ground_truth.auc(mean, np.where(count > 0, truth, np.nan)) for name, truth in truths.items()}


def named_worms():
    folder = ground_truth.FOLDER.parent / "recordings" / "named_worms"
    worms = [np.load(path) for path in sorted(folder.glob("*.npz"))]
    if not worms:
        return {"skipped": "the recordings are not in ../shared/recordings"}
    rivals = {f"lag-1 ridge, {l2}": [lag_1_ridge(worm["activity"], l2) for worm in worms] for l2 in (0.01, 0.1, 1)}
    found = {"full rank": [fit(worm["activity"], rank="full").effective_weight for worm in worms]} | rivals
    return {name: areas(worms, weights) for name, weights in found.items()}


def run():
    warnings.simplefilter("ignore")
    fit(troubles.bed(n=10, n_frames=300).activity)  # so that no import is timed
    return {name: recover(name) for name in BEDS} | {"named worms": named_worms()}
