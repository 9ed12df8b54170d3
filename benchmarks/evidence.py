"""How often the verdict and the table of connections are wrong."""

import sys
import warnings
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context

import numpy as np
import torch

from benchmarks.problems import fit
from cornn_lightning.datamodules import ChaoticDataModule
from cornn_lightning.report.wording import judge
from tests import forecast_score, ground_truth, nulls

N_NULLS, N_ARTEFACTS, N_NETWORKS = 100, 20, 5


def outcome(kind, seed):
    torch.set_num_threads(1)
    warnings.simplefilter("ignore")
    held_out = fit(getattr(nulls, kind)(seed)).metrics["held_out"]
    return held_out["coupling_helps"], judge(held_out).grade == "good"


def rates(pool, kind, count):
    claimed, green = np.sum(list(pool.map(outcome, [kind] * count, range(count))), 0).tolist()
    print(kind, claimed, green, file=sys.stderr, flush=True)
    return {"recordings": count, "coupling claimed": claimed, "green": green}


def coverage(noise):
    scores = []
    for seed in range(N_NETWORKS):
        data = nulls.sparse_network(seed, measurement="gaussian" if noise else "exact", measurement_noise=noise)
        table = fit(data.activity).connections(data.activity)
        scores.append([*nulls.table_scores(table, data.true_weight), "caution" in table.attrs])
    return dict(zip(("covered", "false discoveries", "found", "warned"), np.mean(scores, 0).tolist(), strict=True))


def real(activity):
    held_out = fit(activity).metrics["held_out"]
    names = ("coupling_p", "coupling_helps", "shared_signal_suffices")
    return {name: held_out[name] for name in names} | {"grade": judge(held_out).grade}


def ranking():
    trials, truth = ground_truth.load("netsim3")
    table = fit(trials).connections(trials)
    return {
        name: ground_truth.auc(table.pivot(index="target", columns="source", values=name).fillna(0), truth)
        for name in ("weight", "z")
    }


def between_areas(seed=None):
    activity = nulls.macaque(seed)
    summary = fit(activity).region_currents(activity, nulls.MACAQUE_REGIONS).summary()
    return summary.set_index(["target", "source"]).loc["V2", "V1"].to_dict()


def run():
    if not forecast_score.RECORDINGS.is_dir():
        return {"skipped": "the real recordings are not in ../shared/recordings"}
    warnings.simplefilter("ignore")
    counts = dict.fromkeys(nulls.KINDS, N_NULLS) | {"shared_artefact": N_ARTEFACTS}
    with ProcessPoolExecutor(2, mp_context=get_context("spawn")) as pool:
        found = {kind: rates(pool, kind, count) for kind, count in counts.items()}
    found |= {name: real(forecast_score.load(name)) for name in forecast_score.NAMES} | {
        "GFP worm": real(nulls.gfp())
    }
    for kind in ("exact", "gaussian", "poisson"):
        found[f"chaotic network, {kind}"] = real(
            ChaoticDataModule(100, input_noise=0.1, measurement=kind).activity
        )
    found |= {f"sparse networks, noise {noise}": coverage(noise) for noise in (0, 0.03, 0.1)}
    shuffled = {f"V1 to V2, shuffled {seed}": between_areas(seed) for seed in range(3)}
    return found | {"netsim3 AUC": ranking(), "V1 to V2": between_areas()} | shuffled
