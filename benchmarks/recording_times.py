"""The time of the default call on one recording from each folder of real ones.

If CORNN_EARLIER names a checkout of another commit, that is timed on the same files.
"""

import json
import os
import subprocess
import sys
import time
import warnings
from pathlib import Path

RECORDINGS = Path(__file__).resolve().parents[2] / "shared" / "recordings"
FILES = {
    "calcium_events/bla_events.csv": {},
    "gfp_control/BrainScanner20180223_141721.nwb": {},
    "head_direction/DataHDCells_RunSleep.mat": {"key": "Qrun"},
    "hippocampus/spikes.mat": {},
    "human_units/sub-4_ses-4_ecephys+image.nwb": {},
    "kilosort": {"sampling_rate": 30000},
    "macaque_v1_v2/sample_data.mat": {"key": "X"},
    "miniscope/Miniscope.csv": {},
    "motor_cortex/exampleData.mat": {"key": "dataTensor", "layout": "time,neurons,trials"},
    "mouse_days/mouse3.npz": {},
    "mouse_light/pv_light.npz": {},
    "named_worms/dag_2022-07-26-31.npz": {},
    "nwb_units/A8604-211122.nwb": {},
    "reaching/reach2dir.npz": {},
    "steinmetz/steinmetz2.npz": {},
    "suite2p_large": {},
    "suite2p_small": {},
    "worm/raw_full_data_worm_1.npz": {},
}


def time_all(names):
    """With whichever ``cornn_lightning`` comes first on the path."""
    import numpy as np

    import cornn_lightning as cornn

    warnings.simplefilter("ignore")
    cornn.fit(np.random.default_rng(0).normal(size=(200, 12)), max_iter=1, verbose=False)
    for name in names:
        recording = cornn.read(RECORDINGS / name, **FILES[name])
        began, metrics = time.perf_counter(), cornn.fit(recording, verbose=False).metrics
        found = {"seconds": time.perf_counter() - began, "R2": metrics["held_out"]["r2"]["model"]}
        found |= {"shape": recording.activity.shape, "measurement": metrics["choices"]["measurement"]}
        found["rank"] = metrics["choices"].get("rank") or "full"
        print(json.dumps(found), flush=True)


def in_checkout(folder, names):
    environment = os.environ | {"PYTHONPATH": str(folder)}
    printed = subprocess.check_output([sys.executable, __file__, *names], env=environment, cwd=folder, text=True)
    return [json.loads(line) for line in printed.splitlines()]


def run(names=tuple(FILES)):
    from benchmarks.measure import product_seconds

    if not RECORDINGS.is_dir():
        return {"skipped": "the real recordings are not in ../shared/recordings"}
    figures = dict(zip(names, in_checkout(Path(__file__).resolve().parents[1], names), strict=True))
    for found in figures.values():
        found["products"] = found["seconds"] / product_seconds(*found["shape"])
    if "CORNN_EARLIER" in os.environ:
        for found, earlier in zip(figures.values(), in_checkout(os.environ["CORNN_EARLIER"], names), strict=True):
            found |= {"times the earlier": found["seconds"] / earlier["seconds"], "earlier R2": earlier["R2"]}
    return figures


if __name__ == "__main__":
    time_all(sys.argv[1:])
