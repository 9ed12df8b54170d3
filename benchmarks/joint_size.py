"""The default call behind measurement noise: on many neurons, on more neurons than frames, and in two ranks."""

import json
import subprocess
import sys
import warnings

from benchmarks.measure import PeakMemory, isolated, product_seconds, timed
from benchmarks.problems import fit
from benchmarks.troubles import lag_1_ridge
from tests import troubles


def measure(n_neurons, n_frames, **options):
    warnings.simplefilter("ignore")
    activity, truth = troubles.bed(n=n_neurons, n_frames=n_frames)[:2]
    with PeakMemory() as memory:
        seconds, model = timed(lambda: fit(activity, **options))
    return {
        "measurement": model.metrics["choices"]["measurement"],
        "r": troubles.r(model.recurrent_weight, truth),
        "r of lag-1 ridge": troubles.r(lag_1_ridge(activity), truth),
        "seconds": seconds,
        "products": seconds / product_seconds(n_frames, n_neurons, repeats=2),
        "GB": memory.peak / 1e9,
        "GB added by the fit": (memory.peak - memory.before) / 1e9,
    }


def in_ranks(count):
    """Lightning starts the other ranks by running the program again, so it is a program of its own."""
    printed = subprocess.check_output([sys.executable, "-m", "benchmarks.joint_size", str(count)], text=True)
    return {f"rank {rank}": json.loads(line) for rank, line in enumerate(printed.splitlines())}


def run():
    return {
        "2000 x 20000": isolated(measure, 2000, 20000),
        "2000 x 1000": isolated(measure, 2000, 1000),
        "300 x 24000, one process": in_ranks(1),
        "300 x 24000, two ranks": in_ranks(2),
    }


if __name__ == "__main__":
    shared = {"strategy": "ddp", "devices": int(sys.argv[1])} if sys.argv[1] != "1" else {}
    print(json.dumps(measure(300, 24000, **shared)), flush=True)
