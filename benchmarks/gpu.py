"""A GPU beside Algorithm 1 on the same card, and beside 2 threads of the CPU. Sizes are neurons by frames.

Each time is the median of 3, from an array in the host's memory to weights that lie there too.
"""

import warnings
from functools import partial, wraps
from statistics import median

import torch

from benchmarks.measure import timed
from benchmarks.problems import ALPHA, PAPER, correlation, figure_3, fit
from benchmarks.speed import simulated
from cornn_lightning.fitting.placement import current_gpu, options_for
from tests import literal
from tests.populations import Population

NO_GPU = {"skipped": "this needs a CUDA GPU"}
CPU, REPEATS, CPU_THREADS, COMPARED_NEURONS = torch.device("cpu"), 3, 2, 2000


def on_the_gpu(part):
    @wraps(part)
    def measured():
        if (device := current_gpu()) is None:
            return NO_GPU
        warnings.simplefilter("ignore")
        return {"card": torch.cuda.get_device_name(device)} | part(device)

    return measured


def median_time(work, activity):
    """With the last result. A small run comes first, so that no import or loading of kernels is timed."""
    work(activity[:300, :20])
    times = []
    for _ in range(REPEATS):
        seconds, result = timed(partial(work, activity))
        times.append(seconds)
    return median(times), result


def fit_on(device, **options):
    """The device is named, so that a failure there is an error, and not a fit on the CPU."""
    return partial(fit, **{"accelerator": "cpu"} | options_for(device) | options)


def algorithm_1(device, rates):
    with device:
        x, targets = literal.regression(torch.from_numpy(rates).to(device), ALPHA)
        return literal.algorithm_1(x.float(), targets.float(), xp=torch).cpu()


@on_the_gpu
def paper(device, n_neurons=5000, n_frames=30_000):
    """The paper's estimator should be twice as fast as Algorithm 1; the default as fast, and more accurate."""
    rates, truth = figure_3(n_neurons, n_frames)
    theirs, weight = median_time(partial(algorithm_1, device), rates)
    figures = {"Algorithm 1": {"seconds": theirs, "r": correlation(weight, truth)}}
    for name, options in {"the paper's estimator": PAPER, "the default call": {}}.items():
        seconds, model = median_time(fit_on(device, **options), rates)
        r = correlation(model.recurrent_weight, truth)
        figures[name] = {"seconds": seconds, "times sooner": theirs / seconds, "r": r}
    return figures


def beside_the_cpu(device, activity, **options):
    """The device should be 20 times as fast, and its weights should agree at r of 0.99."""
    seconds, model = median_time(fit_on(device, **options), activity)
    threads = torch.get_num_threads()
    torch.set_num_threads(CPU_THREADS)
    cpu_seconds, cpu_model = median_time(fit_on(CPU, **options), activity)
    torch.set_num_threads(threads)
    some = slice(COMPARED_NEURONS)  # at low rank, all weights would not fit in memory
    weights = (each.network.weights_between(some, some) for each in (model, cpu_model))
    return {
        "seconds": seconds,
        "the CPU's seconds": cpu_seconds,
        "times sooner": cpu_seconds / seconds,
        "r with the CPU's weights": correlation(*weights),
        "ranks": f"{model.rank or 'full'}, and {cpu_model.rank or 'full'} on the CPU",
    }


@on_the_gpu
def noisy(device, n_neurons=2000, n_frames=20_000):
    noise = {"input_noise": 0.1, "measurement": "gaussian", "measurement_noise": 0.1}
    return beside_the_cpu(device, simulated(n_neurons, n_frames, 0, **noise)[0])


@on_the_gpu
def low_rank(device, n_neurons=30_000, n_frames=10_000):
    return beside_the_cpu(device, Population("cycle", n_neurons, n_frames).counts, rank=4)


PARTS = (paper, noisy, low_rank)


def run():
    return NO_GPU if current_gpu() is None else {part.__name__: part() for part in PARTS}
