"""How often the verdict, the currents and the table of connections are wrong. Name parts to run only those."""

import json
import sys
import warnings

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


def without_coupling():
    for kind, make in nulls.KINDS.items():
        for n in (40, 240):
            passed = [seed for seed in range(N_NULLS) if passes_both_tests(make(seed, n))]
            found = {"recordings": N_NULLS, "pass both tests": len(passed)}
            if len(passed) > N_NULLS / 10:
                found["coupling claimed"] = sum(is_coupled(fit(make(seed, n))) for seed in passed)
            yield f"{kind}, {n} neurons", found


def true_r(model, data):
    others = ~np.eye(model.n_neurons, dtype=bool)
    return float(np.corrcoef(model.recurrent_weight.numpy()[others], data.true_weight.numpy()[others])[0, 1])


def beds():
    for name, options in nulls.BEDS.items():
        rows = []
        for seed in range(N_NETWORKS):
            model = fit((data := nulls.network(seed, **options)).activity)
            rows.append((is_coupled(model), true_r(model, data), model.metrics["weights"]["expected_r"]))
        coupled, true, expected = np.array(rows).T
        close = int((abs(true - expected) <= 0.12).sum())
        medians = {"r": float(np.median(true)), "expected r": float(np.median(expected))}
        yield (
            f"{name} bed",
            {"networks": N_NETWORKS, "coupled": int(coupled.sum()), "within 0.12": close} | medians,
        )


def expected_r():
    quiet = nulls.BEDS["quiet"]
    kinds = {"exact": quiet | {"measurement": "exact", "random_units": False}, "quiet": quiet, "chaotic": {}}
    for name, options in (kinds | {"counts": {"measurement": "poisson", "random_units": False}}).items():
        for seed, n_steps in enumerate((400, 1000, 2500, 6000)):
            model = fit((data := nulls.network(seed, 100, n_steps, **options)).activity)
            yield f"expected r, {name}, {n_steps} frames", {"r": true_r(model, data)} | model.metrics["weights"]


def currents():
    for noise in (0, 0.1):
        found = []
        for seed in range(10, 10 + 2 * N_NETWORKS):
            activity, regions = nulls.two_regions(seed, noise)
            model = fit(activity, measurement="gaussian" if noise else "exact", dynamics="rate", validation=0)
            summary = model.region_currents(activity, regions).summary()
            found.append(summary.set_index(["target", "source"]).p[[("A", "B"), ("B", "A")]] <= LEVEL)
        absent, present = np.sum(found, 0).tolist()
        yield f"currents, noise {noise}", {"networks": len(found), "absent one": absent, "present one": present}
    for shuffle in (None, 0):
        activity = nulls.macaque(shuffle)
        summary = fit(activity, validation=0).region_currents(activity, nulls.MACAQUE_REGIONS).summary()
        yield f"V1 to V2, shuffle {shuffle}", summary.set_index(["target", "source"]).loc["V2", "V1"].to_dict()


def differences():
    given = significant = 0
    for seed in range(2 * N_NETWORKS):
        activity = nulls.sparse_network(seed, 40, 4000).activity[0]
        table = cornn.compare(
            fit(activity, measurement="exact", dynamics="rate", validation=0), activity[:2000], activity[2000:]
        )
        given, significant = given + int(table.q.notna().any()), significant + int((table.q < LEVEL).any())
    yield "unchanged networks", {"networks": 2 * N_NETWORKS, "q given": given, "any difference": significant}


def discoveries():
    for noise, n_recorded in ((0, 100), (0, 70), (0.03, 100), (0.1, 100)):
        scores = []
        for seed in range(5):
            data = nulls.sparse_network(
                seed, measurement="gaussian" if noise else "exact", measurement_noise=noise
            )
            activity = data.activity[..., :n_recorded]
            table = fit(activity).connections(activity)
            scores.append([*nulls.table_scores(table, data.true_weight), table.q.notna().any()])
        names = ("covered", "false discoveries", "found", "q given")
        yield (
            f"sparse, noise {noise}, {n_recorded} recorded",
            dict(zip(names, np.mean(scores, 0).tolist(), strict=True)),
        )


def real():
    named = {path.stem: np.load(path) for path in sorted((nulls.RECORDINGS / "named_worms").glob("*.npz"))}
    recordings = {name: forecast_score.load(name) for name in forecast_score.NAMES} | {"GFP worm": nulls.gfp()}
    for name, activity in (recordings | {name: worm["activity"] for name, worm in named.items()}).items():
        model = fit(activity)
        grade, p = judge(model.metrics["held_out"], model.metrics).grade, model.metrics["held_out"]["coupling_p"]
        yield name, {"coupled": is_coupled(model), "p": p, "grade": grade} | model.metrics["weights"]

    atlas = np.load(ground_truth.FOLDER / "worm_atlas.npz")
    place, (total, count) = (
        {name: at for at, name in enumerate(atlas["names"])},
        np.zeros((2, *atlas["truth"].shape)),
    )
    for worm in named.values():
        known = np.isin(worm["names"], atlas["names"])
        there = np.ix_(*[[place[name] for name in worm["names"][known]]] * 2)
        total[there] += same_frame(checked(Trials.build(worm["activity"]))[0]).numpy()[np.ix_(known, known)]
        count[there] += 1
    scored = (count > 0) & ~np.isnan(atlas["truth"]) & ~np.eye(len(count), dtype=bool)
    area = roc_auc_score(atlas["truth"][scored], abs(total[scored] / count[scored]))
    yield "same_frame against the atlas", {"area": float(area), "pairs": int(scored.sum())}

    trials, truth = ground_truth.load("netsim3")
    z = fit(trials).connections(trials).pivot(index="target", columns="source", values="z").fillna(0)
    yield "netsim3, ranked by z", {"area": ground_truth.auc(z, truth)}


def run(names=()):
    if not forecast_score.RECORDINGS.is_dir():
        return {"skipped": "the real recordings are not in ../shared/recordings"}
    warnings.simplefilter("ignore")
    found = {}
    for part in (without_coupling, beds, expected_r, currents, differences, discoveries, real):
        for name, row in part() if not names or part.__name__ in names else ():
            found[name] = row
            print(name, json.dumps(row), file=sys.stderr, flush=True)
    return found


if __name__ == "__main__":
    run(sys.argv[1:])
