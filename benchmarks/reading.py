"""Time and memory of reading each format, at a usual size and at ten times its length.

Run as ``python -m benchmarks.reading``. Each read has a fresh process with the libraries already imported,
and the files are in the page cache.
"""

import multiprocessing
import resource
import sys
import tempfile
import time
import warnings
from concurrent.futures import ProcessPoolExecutor
from datetime import UTC, datetime
from pathlib import Path

import numpy as np

from cornn_lightning import read

N_NEURONS = 300
N_FRAMES = 18_000  # ten minutes at 30 Hz
FRAME_RATE = 30.0
SPIKES_PER_SECOND = 5
STREAMED_FRAMES = 2000


def traces(n_frames, n_neurons=N_NEURONS):
    return np.random.default_rng(0).standard_normal((n_frames, n_neurons), np.float32)


def write_npy(folder, n_frames):
    np.save(folder / "traces.npy", traces(n_frames))
    return folder / "traces.npy"


def write_suite2p(folder, n_frames):
    for name in ("F", "Fneu"):
        np.save(folder / f"{name}.npy", np.ascontiguousarray(traces(n_frames).T))
    np.save(folder / "iscell.npy", np.ones((N_NEURONS, 2)))
    np.save(folder / "ops.npy", {"fs": FRAME_RATE})
    return folder


def write_caiman(folder, n_frames):
    import h5py

    with h5py.File(folder / "cnmf.hdf5", "w") as file:
        file["estimates/C"], file["params/data/fr"] = traces(n_frames).T, FRAME_RATE
    return folder / "cnmf.hdf5"


def write_nwb(folder, n_frames):
    from pynwb import NWBHDF5IO, H5DataIO, NWBFile, TimeSeries

    file = NWBFile("benchmark", "benchmark", datetime(2024, 1, 1, tzinfo=UTC))
    data = H5DataIO(traces(n_frames), chunks=(N_FRAMES, 32), compression="gzip", compression_opts=1)
    file.add_acquisition(
        TimeSeries(name="dff", data=data, unit="a.u.", timestamps=np.arange(n_frames) / FRAME_RATE)
    )
    with NWBHDF5IO(folder / "session.nwb", "w") as writer:
        writer.write(file)
    return folder / "session.nwb"


def write_matlab(folder, n_frames):
    from scipy.io import savemat

    savemat(folder / "traces.mat", {"dff": traces(n_frames), "fs": FRAME_RATE})
    return folder / "traces.mat"


def write_csv(folder, n_frames):
    rows = [",".join(f"{value:.4f}" for value in row) for row in traces(1000)]
    with open(folder / "traces.csv", "w") as file:
        print("time", *(f"C{neuron}" for neuron in range(N_NEURONS)), sep=",", file=file)
        file.writelines(f"{frame / FRAME_RATE:.4f},{rows[frame % 1000]}\n" for frame in range(n_frames))
    return folder / "traces.csv"


def write_kilosort(folder, n_frames):
    random, seconds = np.random.default_rng(0), int(n_frames / FRAME_RATE)
    n_spikes = seconds * SPIKES_PER_SECOND * N_NEURONS
    np.save(folder / "spike_times.npy", np.sort(random.integers(0, 30_000 * seconds, n_spikes)))
    np.save(folder / "spike_clusters.npy", random.integers(0, N_NEURONS, n_spikes, np.int32))
    (folder / "params.py").write_text("sample_rate = 30000.\n")
    return folder


def write_spike_table(folder, n_frames):
    """A row for each spike, with units numbered on each channel and times that start again every 2 s."""
    import pandas as pd

    random, seconds = np.random.default_rng(0), int(n_frames / FRAME_RATE)
    times = np.sort(random.uniform(0, seconds, seconds * SPIKES_PER_SECOND * N_NEURONS))
    channel, unit = np.divmod(random.integers(0, N_NEURONS, len(times)), 3)
    table = {"trial": (times // 2).astype(int), "channel": channel, "unit": unit, "time_s": (times % 2).round(5)}
    pd.DataFrame(table).to_csv(folder / "spikes.csv", index=False)
    return folder / "spikes.csv"


WRITERS = {
    "npy": write_npy,
    "Suite2p": write_suite2p,
    "CaImAn": write_caiman,
    "NWB, gzip": write_nwb,
    "MATLAB v5": write_matlab,
    "CSV": write_csv,
    "Kilosort": write_kilosort,
    "CSV of spikes in trials": write_spike_table,
}
STREAMED = ("npy", "Suite2p", "CaImAn", "NWB, gzip")


def peak_megabytes():
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (1e6 if sys.platform == "darwin" else 1e3)


def measure(path, stream):
    """Read every frame once."""
    warnings.simplefilter("ignore")
    baseline, start = peak_megabytes(), time.perf_counter()
    activity = read(path, key="dff" if path.suffix == ".nwb" else None, stream=stream).activity
    for first in range(0, len(activity), STREAMED_FRAMES):
        activity[first : first + STREAMED_FRAMES]
    return {"seconds": time.perf_counter() - start, "megabytes": peak_megabytes() - baseline}


def run() -> dict:
    """Return ``{format: {"1x" or "10x": {"file_megabytes", "loaded", "streamed"}}}``."""
    figures = {name: {} for name in WRITERS}
    # Workers start from a small server process, since a child inherits its parent's peak memory.
    context = multiprocessing.get_context("forkserver")
    context.set_forkserver_preload(["h5py", "scipy.io", "scipy.signal", "cornn_lightning.readers.assembly"])
    with ProcessPoolExecutor(1, context, max_tasks_per_child=1) as pool:
        for name, write in WRITERS.items():
            for scale in (1, 10):
                with tempfile.TemporaryDirectory() as folder:
                    path = write(Path(folder), scale * N_FRAMES)
                    row = {"file_megabytes": sum(file.stat().st_size for file in Path(folder).iterdir()) / 1e6}
                    row["loaded"] = pool.submit(measure, path, False).result()
                    if name in STREAMED:
                        row["streamed"] = pool.submit(measure, path, True).result()
                figures[name][f"{scale}x"] = row
    return figures


def main():
    print("| Format | Length | File | Loaded | Streamed |\n|---|---|---|---|---|")
    for name, sizes in run().items():
        for size, row in sizes.items():
            costs = [
                "{seconds:.2f} s, {megabytes:.0f} MB".format(**row[way]) if way in row else ""
                for way in ("loaded", "streamed")
            ]
            print(f"| {name} | {size} | {row['file_megabytes']:.0f} MB | {costs[0]} | {costs[1]} |")


if __name__ == "__main__":
    main()
