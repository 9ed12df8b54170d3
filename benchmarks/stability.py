"""Whether a fit to a real recording stays the same without its last 1% of frames, and with its trials shuffled.

``python -m benchmarks.stability RANK FOLDER...`` runs some of the recordings.
"""

import dataclasses
import json
import sys
import warnings

import numpy as np

import cornn_lightning as cornn
from benchmarks.recording_times import FILES, RECORDINGS
from cornn_lightning.evaluation.answers import judge

WORMS = ["worm/raw_full_data_worm_2.npz"]
WORMS += [str(path.relative_to(RECORDINGS)) for path in sorted(RECORDINGS.glob("named_worms/*.npz"))]
OTHERS = ["fly_ring/fly3.npz", "head_angle/running.npz", "maze/mc_maze_small.npz", *WORMS]
ALL = dict(sorted(({key: {} for key in OTHERS} | FILES).items()))


def of_trials(recording, bounds):
    """The recording with these stretches of frames as its trials."""
    rows, stops = np.concatenate([np.arange(*each) for each in bounds]), np.cumsum([b - a for a, b in bounds])
    parts = {name: getattr(recording, name) for name in ("activity", "inputs", "stimulation")}
    return dataclasses.replace(
        recording,
        trial_bounds=list(zip([0, *stops[:-1].tolist()], stops.tolist(), strict=True)),
        **{name: None if part is None else np.asarray(part)[rows] for name, part in parts.items()},
    )


def variants(recording):
    bounds, end = recording.trial_bounds, round(0.99 * recording.n_frames)
    found = {
        "shorter": of_trials(recording, [(start, min(stop, end)) for start, stop in bounds if start < end - 1])
    }
    if len(bounds) > 1:
        found["shuffled"] = of_trials(
            recording, [bounds[at] for at in np.random.default_rng(0).permutation(len(bounds))]
        )
    return found


def verdict_of(model):
    verdict = judge(model.metrics["held_out"], model.metrics)
    return [answer.word for answer in verdict.answers]


def agreement(name, rank):
    recording = cornn.read(RECORDINGS / name, **ALL[name])
    model, others = cornn.fit(recording, rank=rank, verbose=False), ~np.eye(recording.n_neurons, dtype=bool)
    choices = model.metrics["choices"]
    found = {"chosen": f"{model.rank or 'full'} {choices['measurement']}", "verdict": verdict_of(model)}
    found |= {"R2": model.metrics["held_out"]["r2"]["model"], "seconds": model.metrics["seconds"]}
    found |= {"converged": model.converged, "expected r": model.metrics["weights"]["expected_r"]}
    for change, variant in variants(recording).items():
        twin = cornn.fit(variant, rank=rank, verbose=False)
        found[change] = {
            "r": float(np.corrcoef([each.recurrent_weight.numpy()[others] for each in (model, twin)])[0, 1]),
            "chosen": f"{twin.rank or 'full'} {twin.metrics['choices']['measurement']}",
            "same verdict": verdict_of(twin) == found["verdict"],
            "verdict": verdict_of(twin),
        }
    return found


def _table(rank):
    warnings.simplefilter("ignore")
    if not RECORDINGS.is_dir():
        return {"skipped": "the real recordings are not in ../shared/recordings"}
    return {name: agreement(name, rank) for name in ALL}


def default():
    return _table("auto")


def full_rank():
    return _table("full")


PARTS = (default, full_rank)


def run():
    return {part.__name__: part() for part in PARTS}


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    for wanted in sys.argv[2:]:
        for name in (name for name in ALL if name.startswith(wanted)):
            print(name, json.dumps(agreement(name, sys.argv[1])), flush=True)
