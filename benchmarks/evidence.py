"""How often the verdict, the currents and the table of connections are wrong.

``python -m benchmarks.evidence PART[:WORDS] ...`` runs those parts, and of them the rows whose names hold the
words, as in ``without_coupling:240`` or ``beds:quiet``.
"""

import json
import sys
import time
import warnings
from functools import partial
from itertools import product

import numpy as np
from sklearn.metrics import roc_auc_score

import cornn_lightning as cornn
from benchmarks.problems import fit
from cornn_lightning.analysis.same_frame import same_frame
from cornn_lightning.data.screening import checked
from cornn_lightning.data.trials import Trials
from cornn_lightning.evaluation.answers import judge
from cornn_lightning.evaluation.direction import direction_test
from cornn_lightning.evaluation.null import LEVEL, null_test
from tests import forecast_score, ground_truth, nulls

N_NULLS, N_NETWORKS = 60, 10


def is_coupled(model):
    return model.metrics["held_out"]["coupling_helps"]


def passes_both_tests(activity):
    """A claim of coupling needs this, which takes no fit."""
    trials = Trials.build(activity).frozen()
    return direction_test(trials)["p"] <= LEVEL and any(
        null_test(trials, thorough=thorough)["p"] <= LEVEL for thorough in (False, True)
    )


def claims(make, n):
    """Only if the tests alone pass too many are those fitted. Otherwise they bound the claims from above."""
    passed = [seed for seed in range(N_NULLS) if passes_both_tests(make(seed, n))]
    found, most = {"recordings": N_NULLS, "pass both tests": len(passed)}, len(passed)
    if most > N_NULLS / 10:
        found["coupling claimed"] = most = sum(is_coupled(fit(make(seed, n), rank="full")) for seed in passed)
    return found | {"met": most <= N_NULLS / 10}


def without_coupling():
    return {
        f"{kind}, {n} neurons": partial(claims, make, n) for kind, make in nulls.KINDS.items() for n in (40, 240)
    }


def true_r(model, weight):
    others = ~np.eye(model.n_neurons, dtype=bool)
    return float(np.corrcoef(model.recurrent_weight.numpy()[others], weight.numpy()[others])[0, 1])


def bed(options):
    coupled = [is_coupled(fit(nulls.network(seed, **options).activity)) for seed in range(N_NETWORKS)]
    return {"networks": N_NETWORKS, "coupled": sum(coupled), "met": bool(np.mean(coupled) >= 0.9)}


def beds():
    return {f"{name} bed": partial(bed, options) for name, options in nulls.BEDS.items()}


def calibration(options, n_recorded=60):
    """The exact model, which alone can get an expected r, on networks of 60 neurons."""
    pairs, cases = [], list(product((300, 600, 1200, 2400, 4800), range(2)))
    for seed, (n_steps, _) in enumerate(cases, 100):
        data = nulls.network(seed, 60, n_steps, **{"measurement": "exact", "random_units": False} | options)
        model = fit(data.activity[..., :n_recorded], measurement="exact", dynamics="rate", validation=0)
        if (expected := model.metrics["weights"]["expected_r"]) is not None:
            pairs.append([true_r(model, data.true_weight[:n_recorded, :n_recorded]), expected])
    close = sum(abs(expected - true) <= 0.12 for true, expected in pairs)
    found = {"networks": len(cases), "given": len(pairs), "within 0.12": close, "met": close >= 0.8 * len(pairs)}
    return found | {"true and expected r": np.round(pairs, 2).tolist()}


def expected_r():
    driven = {"input_noise": 0.5}
    kinds = {
        "quiet": nulls.BEDS["quiet"],
        "chaotic": {},
        "driven": driven,
        "drift": driven | {"drift": 0.3},
        "hidden input": driven | {"hidden_inputs": 3},
        "noise": driven | {"measurement": "gaussian"},
        "counts": driven | {"measurement": "poisson"},
    }
    rows = {f"expected r, {name}": partial(calibration, options) for name, options in kinds.items()}
    return rows | {"expected r, half recorded": partial(calibration, driven, 30)}


def absent_currents(noise):
    found = []
    for seed in range(10, 10 + 2 * N_NETWORKS):
        activity, regions = nulls.two_regions(seed, noise)
        model = fit(activity, measurement="gaussian" if noise else "exact", dynamics="rate", validation=0)
        summary = model.region_currents(activity, regions).summary()
        found.append(summary.set_index(["target", "source"]).p[[("A", "B"), ("B", "A")]] <= LEVEL)
    absent, present = np.sum(found, 0).tolist()
    return {"networks": len(found), "absent one": absent, "present one": present, "met": absent <= len(found) / 10}


def currents():
    return {f"currents, noise {noise}": partial(absent_currents, noise) for noise in (0, 0.1)}


def v1_to_v2(shuffle):
    activity = nulls.macaque(shuffle)
    summary = fit(activity, validation=0, rank="full").region_currents(activity, nulls.MACAQUE_REGIONS).summary()
    return summary.set_index(["target", "source"]).loc["V2", "V1"].to_dict()


def macaque():
    return {f"V1 to V2, shuffle {shuffle}": partial(v1_to_v2, shuffle) for shuffle in (None, 0)}


def unchanged(count=2 * N_NETWORKS):
    given = significant = 0
    for seed in range(count):
        activity = nulls.sparse_network(seed, 40, 4000).activity[0]
        model = fit(activity, measurement="exact", dynamics="rate", validation=0)
        table = cornn.compare(model, activity[:2000], activity[2000:])
        given, significant = given + int(table.q.notna().any()), significant + int((table.q < LEVEL).any())
    return {"networks": count, "q given": given, "any difference": significant, "met": significant <= count / 10}


def differences():
    return {"unchanged networks": unchanged}


def false_discoveries(noise, n_recorded, count=5):
    """The mean is over the networks that got a q."""
    scores = []
    for seed in range(count):
        data = nulls.sparse_network(seed, measurement="gaussian" if noise else "exact", measurement_noise=noise)
        activity = data.activity[..., :n_recorded]
        table = fit(activity).connections(activity)
        scores += [nulls.table_scores(table, data.true_weight)] * bool(table.q.notna().any())
    means = np.mean(scores, 0).tolist() if scores else [None] * 3
    found = dict(zip(("covered", "false discoveries", "found"), means, strict=True))
    return {"networks": count, "q given": len(scores)} | found | {"met": not scores or means[1] <= 0.1}


def discoveries():
    return {
        f"sparse, noise {noise}, {n_recorded} recorded": partial(false_discoveries, noise, n_recorded)
        for noise, n_recorded in ((0, 100), (0, 70), (0.03, 100), (0.1, 100))
    }


def named_worms():
    return {path.stem: np.load(path) for path in sorted((nulls.RECORDINGS / "named_worms").glob("*.npz"))}


def verdict(load, should_be_coupled=None):
    model = fit(load(), rank="full")
    held_out, coupled = model.metrics["held_out"], is_coupled(model)
    found = {"coupled": coupled, "p": held_out["coupling_p"], "grade": judge(held_out, model.metrics).grade}
    target = {} if should_be_coupled is None else {"met": coupled == should_be_coupled}
    return found | model.metrics["weights"] | target


def real():
    rows = {
        name: partial(verdict, partial(forecast_score.load, name), "worm" in name.lower() or None)
        for name in forecast_score.NAMES
    }
    for name, worm in named_worms().items():
        rows[f"named worm {name}"] = partial(verdict, partial(worm.get, "activity"), True)
    return rows | {"GFP worm": partial(verdict, nulls.gfp, False)}


def same_frame_area():
    """It takes no fit."""
    atlas = np.load(ground_truth.FOLDER / "worm_atlas.npz")
    place, truth = {name: at for at, name in enumerate(atlas["names"])}, atlas["truth"]
    total, count = np.zeros((2, *truth.shape))
    for worm in named_worms().values():
        known = np.isin(worm["names"], atlas["names"])
        there = np.ix_(*[[place[name] for name in worm["names"][known]]] * 2)
        total[there] += same_frame(checked(Trials.build(worm["activity"]))[0]).numpy()[np.ix_(known, known)]
        count[there] += 1
    scored = (count > 0) & ~np.isnan(truth) & ~np.eye(len(count), dtype=bool)
    area = float(roc_auc_score(truth[scored], abs(total[scored] / count[scored])))
    return {"area": area, "pairs": int(scored.sum()), "met": area >= 0.6}


def z_area():
    trials, truth = ground_truth.load("netsim3")
    z = fit(trials).connections(trials).pivot(index="target", columns="source", values="z").fillna(0)
    return {"area": ground_truth.auc(z, truth)}


def areas():
    return {"same_frame against the atlas": same_frame_area, "netsim3, ranked by z": z_area}


PARTS = (without_coupling, beds, expected_r, currents, macaque, differences, discoveries, real, areas)
"""Each gives the names of its rows, with the function that measures each."""


def run(names=()):
    if not forecast_score.RECORDINGS.is_dir():
        return {"skipped": "the real recordings are not in ../shared/recordings"}
    warnings.simplefilter("ignore")
    parts, found = {part.__name__: part for part in PARTS}, {}
    wanted = [name.partition(":")[::2] for name in names or parts]
    if unknown := [part for part, _ in wanted if part not in parts]:
        raise SystemExit(f"No part is called {unknown[0]}. There are: {', '.join(parts)}.")
    for part, words in wanted:
        for name, measure in parts[part]().items():
            if words in name:
                began = time.perf_counter()
                found[name] = measure() | {"seconds": round(time.perf_counter() - began, 1)}
                print(name, json.dumps(found[name]), file=sys.stderr, flush=True)
    return found


if __name__ == "__main__":
    run(sys.argv[1:])
