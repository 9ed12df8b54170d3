"""One timed run of any solver, on the same module, Trainer and DataModule."""

import math
import time
import warnings
from functools import cache

import lightning as L

from cornn_lightning import CORNN, ConvergenceWarning
from cornn_lightning.datamodules import ChaoticDataModule
from cornn_lightning.evaluation.metrics import weight_correlation
from cornn_lightning.fitting.trainer import quiet_lightning, quiet_trainer


class Stopwatch(L.Callback):
    """Accuracy at the start and after each iteration. The time includes the start, and not the scoring."""

    def __init__(self, true_weight, budget):
        self.true_weight, self.budget = true_weight, budget
        self.times, self.accuracies = [], []

    def on_train_start(self, trainer, model):
        self.resumed = time.perf_counter()

    def on_train_epoch_start(self, trainer, model):
        if not self.times:
            self.on_train_epoch_end(trainer, model)

    def on_train_epoch_end(self, trainer, model):
        self.times.append((self.times or [0])[-1] + time.perf_counter() - self.resumed)
        self.accuracies.append(float(weight_correlation(model.recurrent_weight, self.true_weight)))
        trainer.should_stop |= len(self.times) > 1 and self.times[-1] > self.budget
        self.resumed = time.perf_counter()


def train(data, epochs, budget=math.inf, precision="32-true", **options):
    """Fit ``CORNN(**options)`` until it converges, or runs out of epochs or of ``budget`` seconds.

    Returns the model and a row of results.
    """
    _warm_up()
    return _train(data, epochs, budget, precision, options)


def _train(data, epochs, budget, precision, options):
    model = CORNN(data.n_observed, data.n_inputs, **{"alpha": data.true_alpha, "seed": data.seed, **options})
    stopwatch = Stopwatch(data.true_weight, budget)
    data.simulation()
    with quiet_lightning():
        # Runs are cut short on purpose; the row says whether this one converged.
        warnings.simplefilter("ignore", ConvergenceWarning)
        quiet_trainer(epochs, [stopwatch], precision=precision).fit(model, data)
    return model, {
        "r": stopwatch.accuracies[-1],
        "start_r": stopwatch.accuracies[0],
        "seconds": stopwatch.times[-1],
        "iterations": len(stopwatch.times) - 1,
        "converged": model.converged,
        "times": stopwatch.times,
        "accuracies": stopwatch.accuracies,
    }


@cache
def _warm_up():
    """Keep the costs of a first call out of the first solver's time."""
    _train(ChaoticDataModule(64, 300), 2, math.inf, "32-true", {})
