"""Clocks and memory gauges."""

import multiprocessing
import threading
import time
import warnings
from concurrent.futures import ProcessPoolExecutor

import psutil
import torch

from cornn_lightning import ConvergenceWarning


def timed(function, repeats=1):
    """The shortest time in seconds, and the last result."""
    best = float("inf")
    for _ in range(repeats):
        began = time.perf_counter()
        result = function()
        best = min(best, time.perf_counter() - began)
    return best, result


def product_seconds(n_frames, n_neurons, repeats=5):
    """The hardware's limit: one float32 product of (frames, neurons) by (neurons, neurons)."""
    left, right, out = (
        torch.randn(n_frames, n_neurons),
        torch.randn(n_neurons, n_neurons),
        torch.zeros(n_frames, n_neurons),
    )
    return timed(lambda: torch.mm(left, right, out=out), repeats)[0]


def _call(function, arguments):
    warnings.simplefilter("ignore", ConvergenceWarning)  # runs are cut short on purpose
    return function(*arguments)


def isolated(function, *arguments):
    """Call a function in a fresh process, which inherits no memory and no busy threads."""
    with ProcessPoolExecutor(1, mp_context=multiprocessing.get_context("spawn")) as pool:
        return pool.submit(_call, function, arguments).result()


class PeakMemory:
    """Samples the resident memory that is not backed by files, in bytes: ``before``, and the ``peak``."""

    def __enter__(self):
        self._process, self._done = psutil.Process(), threading.Event()
        self.before = self.peak = self._now()
        self._thread = threading.Thread(target=self._watch)
        self._thread.start()
        return self

    def _now(self):
        memory = self._process.memory_info()
        return memory.rss - getattr(memory, "shared", 0)

    def _watch(self):
        while not self._done.wait(0.01):
            self.peak = max(self.peak, self._now())

    def __exit__(self, *_):
        self._done.set()
        self._thread.join()
