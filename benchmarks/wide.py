"""The whole command on 20,000 noisy neurons, and the memory of ranks that share a fit."""

import json
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import psutil
from scipy.signal import lfilter

from benchmarks.measure import PeakMemory
from benchmarks.problems import figure_3

N_NEURONS, N_FRAMES, N_SIGNALS = 20_000, 4000, 30
RANK_NEURONS, RANK_FRAMES = 3000, 3200


def command():
    """Neurons that mix some slow oscillations, behind noise of the same size."""
    rng = np.random.default_rng(0)
    poles = 0.98 * np.exp(1j * rng.uniform(0.02, 0.2, N_SIGNALS))
    signals = np.column_stack([lfilter([1], [1, -pole], rng.normal(size=N_FRAMES)).real for pole in poles])
    rates = np.tanh(signals / signals.std(0) @ rng.normal(0, N_SIGNALS**-0.5, (N_SIGNALS, N_NEURONS)))
    with tempfile.TemporaryDirectory() as folder:
        np.save(path := Path(folder, "activity.npy"), (rates + rng.normal(0, 0.6, rates.shape)).astype(np.float32))
        del rates
        words = ["-m", "cornn_lightning.cli", "fit", path, "--layout", "time,neurons", "--out", f"{folder}/run"]
        began, peak, process = time.perf_counter(), 0, psutil.Popen([sys.executable, *words], stdout=sys.stderr)
        while process.poll() is None:
            peak = max(peak, process.memory_info().rss)
            time.sleep(0.02)
        seconds, metrics = time.perf_counter() - began, json.loads(Path(folder, "run", "metrics.json").read_text())
    return {"seconds": seconds, "of which fit": metrics["seconds"], "GB": peak / 1e9, **metrics["held_out"]["r2"]}


def one_rank(devices):
    import cornn_lightning as cornn
    from cornn_lightning.datamodules import RecordingDataModule
    from cornn_lightning.fitting.trainer import quiet_trainer

    data = RecordingDataModule(np.load(sys.argv[2], mmap_mode="r"), validation=0)
    trainer = quiet_trainer(6, **({"strategy": "ddp", "devices": devices} if devices > 1 else {}))
    with PeakMemory() as memory:
        trainer.fit(cornn.CORNN(RANK_NEURONS, loss="weighted", tol=0), data)
    if trainer.is_global_zero:
        print((memory.peak - memory.before) / 1e9)


def ranks():
    with tempfile.TemporaryDirectory() as folder:
        np.save(path := f"{folder}/rates.npy", figure_3(RANK_NEURONS, RANK_FRAMES)[0])
        outputs = [
            subprocess.check_output([sys.executable, "-m", "benchmarks.wide", count, path]) for count in "12"
        ]
    return dict(
        zip(("GB, one process", "GB, each of two"), (float(text.split()[-1]) for text in outputs), strict=True)
    )


def run():
    return {"command": command(), "ranks": ranks()}


if __name__ == "__main__":
    one_rank(int(sys.argv[1]))
