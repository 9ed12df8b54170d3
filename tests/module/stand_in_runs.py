"""What the tests of the stand-in device look at. They run this as a script, since it changes its process."""

import io
import sys
import warnings
from contextlib import redirect_stdout

import lightning as L
import numpy as np
import pytest
import torch

import cornn_lightning as cornn
from cornn_lightning.cli import main, results
from cornn_lightning.datamodules import RecordingDataModule
from cornn_lightning.errors import TooLargeError
from cornn_lightning.fitting import placement
from cornn_lightning.fitting.trainer import quiet_trainer
from cornn_lightning.optim import blocks
from tests.module import device_cases as cases
from tests.module.second_device import COUNTS, CPU, Rules

COMPARED = ("train alpha", "train dale", "train latents", "fit exact", "fit filtered", "fit gaussian")
PAPER = {"alpha": 0.1, "normalize": False, "dynamics": "rate", "loss": "weighted", "validation": 0}
QUICK = PAPER | {"max_iter": 3, "tol": 0, "verbose": False}


class LastRound(L.Callback):
    """What the last round but one took. The last also fits the noise."""

    def __init__(self):
        self.rounds = []

    def on_train_epoch_start(self, trainer, model):
        self.rounds.append(COUNTS.copy())

    @property
    def counts(self):
        return dict(self.rounds[-1] - self.rounds[-2])


def one_round(activity, **options):
    given = {"validation": 0, "max_iter": 3, "tol": 0, "verbose": False} | options
    model = cornn.fit(activity, callbacks=[last := LastRound()], **given)
    return model, last.counts


def refusals(device):
    there = torch.ones(3).to(device)
    faults = {
        "mixed": lambda: there + torch.ones(3),
        "written on the host": lambda: torch.zeros(()).add_(there.sum()),
        "stacked": lambda: torch.stack([there.sum(), torch.zeros(())]),
        "numpy": lambda: there.numpy(),
        "generator": lambda: torch.poisson(there, torch.Generator()),
        "index of the device": lambda: torch.ones(3)[there.long()],
        "index of the host": lambda: there.index_select(0, torch.tensor([0])),
        "product of integers": lambda: there.long() @ there.long(),
    }
    refused = []
    for name, fault in faults.items():
        try:
            fault()
        except (RuntimeError, TypeError):
            refused.append(name)
    return {"tried": list(faults), "refused": refused}


def rounds(device):
    joint = {"dynamics": "rate", "rank": "full", "drift": True, "artefacts": 1, "measurement": "gaussian"}
    found = {"exact": one_round(cases.LONG, **PAPER)[1]}
    model, found["joint"] = one_round(cases.LONG_NOISY[:300], **joint)
    found["low rank"] = one_round(cases.NOISY, rank=2, measurement="gaussian")[1]
    model.to(device)
    for name, activity in {"observer": cases.LONG_NOISY, "long observer": cases.LONG_NOISY.repeat(8, 0)}.items():
        before = COUNTS.copy()
        model.forecast(activity, 1)
        found[name] = dict(COUNTS - before)
    stock = L.Trainer(max_epochs=3, callbacks=[last := LastRound()], logger=False, enable_checkpointing=False)
    stock.fit(cornn.CORNN(cases.N, tol=0), RecordingDataModule(cases.LONG, validation=0))
    return found | {"stock trainer": last.counts}


def command():
    """It says where it fitted, and analyses there."""
    np.save("activity.npy", cases.LONG[:150])
    seen, write_report = [], results.write_report

    def watched(model, *args, **options):
        seen.append(str(model.device))
        return write_report(model, *args, **options)

    with pytest.MonkeyPatch.context() as patch, redirect_stdout(io.StringIO()) as printed:
        patch.setattr(results, "write_report", watched)
        flags = "--accelerator gpu --measurement exact --alpha 0.1 --dynamics rate --max-iter 2 --horizon 2"
        status = main(["fit", "activity.npy", "--out", "run", *flags.split()])
    connections = cornn.load("run/model.ckpt").metrics["connections"]["tested"]
    return {"status": status, "printed": printed.getvalue(), "reported on": seen, "connections": connections}


def streamed(patch):
    """The device has room for the solver, but not for the frames."""
    patch.setattr(Rules, "free_bytes", 20_000)
    patch.setattr(blocks, "_ON_ACCELERATOR", 0)
    patch.setattr("cornn_lightning.data.trials.frames_per_chunk", lambda n_neurons: 100)
    model, counts = one_round(cases.LONG, **PAPER)
    return {"weights": model.recurrent_weight, "device": model.metrics["device"], **counts}


def without_memory(patch):
    patch.setattr(Rules, "free_bytes", 1000)
    patch.setattr(placement, "warn", warnings.warn)
    with pytest.raises(TooLargeError) as refusal:
        cornn.fit(cases.LONG, accelerator="gpu", **QUICK)
    with pytest.warns(match="starts again") as caught:
        model = cornn.fit(cases.LONG, **QUICK)
    return {"error": str(refusal.value), "warning": str(caught[0].message), "weights": model.recurrent_weight}


def places(device, patch):
    """Where each call fitted, and where it left the model."""
    patch.setattr(placement, "_LEAST_FOR_GPU", cases.LONG.size * cases.N)
    calls = {
        "large": (cases.LONG, {}),
        "small": (cases.LONG[1:], {}),
        "large, cpu": (cases.LONG, {"accelerator": "cpu"}),
        "small, gpu": (cases.LONG[1:], {"accelerator": "gpu"}),
        "tensor on the device": (torch.from_numpy(cases.LONG).to(device), {}),
    }
    models = {name: cornn.fit(activity, **QUICK, **options) for name, (activity, options) in calls.items()}
    return {name: (model.metrics["device"], str(model.device)) for name, model in models.items()}


def without_float64(device, patch):
    patch.setattr(Rules, "float64", False)
    model = cornn.CORNN(cases.N, 1).double()
    quiet_trainer(2, **placement.options_for(device)).fit(model, cases.DATA)
    return {
        "trained": model.recurrent_weight,
        "on the CPU": cases.trained("hape", CPU)["weights"],
        "device": cornn.fit(cases.LONG, accelerator="gpu", **QUICK).metrics["device"],
    }


if __name__ == "__main__":
    device, context = cases.prepare("second")
    found = {"paper": cornn.fit(cases.LONG, accelerator="cpu", **QUICK).recurrent_weight}
    found["compared"] = {name: cases.on_both(name, device, context) for name in COMPARED}
    with context():
        found |= {"refusals": refusals(device), "rounds": rounds(device), "command": command()}
        for name, run in {
            "streamed": streamed,
            "without memory": without_memory,
            "places": lambda patch: places(device, patch),
            "without float64": lambda patch: without_float64(device, patch),
        }.items():
            with pytest.MonkeyPatch.context() as patch:
                found[name] = run(patch)
    torch.save(found, sys.argv[1])
