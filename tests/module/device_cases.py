"""Tiny fits of every kind, on the CPU and on a device, with all that can be asked of their models.

``python -m tests.module.device_cases cuda|second [CASE ...]`` runs the cases whose names begin so. It fails if
the two disagree.
"""

import io
import pickle
import re
import runpy
import sys
import warnings
from contextlib import nullcontext
from functools import partial
from pathlib import Path

import numpy as np
import pytest
import torch
from lightning.pytorch.trainer.connectors.accelerator_connector import _AcceleratorConnector

import cornn_lightning as cornn
from cornn_lightning.analysis import Silence, Stimulate
from cornn_lightning.callbacks import R2, Pictures, WeightCorrelation
from cornn_lightning.datamodules import ChaoticDataModule
from cornn_lightning.evaluation import evaluate, weight_correlation
from cornn_lightning.fitting import placement
from cornn_lightning.fitting.trainer import quiet_trainer
from cornn_lightning.optim import L1, Dale, Mask, NuclearNorm, Rank
from cornn_lightning.report import write_report
from tests.module import second_device
from tests.problems import shorten_descents

ROOT, N = Path(__file__).parents[2], 8
DATA = ChaoticDataModule(N, 19, n_trials=12, n_inputs=1, input_noise=0.5)
RATES, INPUTS = DATA.activity.numpy(), DATA.simulation().inputs.numpy()
RNG = np.random.default_rng(0)
NOISY, COUNTS = RATES + RNG.normal(0, 0.1, RATES.shape), RNG.poisson(2 + 2 * RATES.clip(-1, 1)).astype(float)
LIGHT = (RNG.random(RATES.shape) < 0.02).astype(float)
GAPPY = np.where(RNG.random(RATES.shape) < 0.03, np.nan, NOISY * (np.arange(N) != 2))
LONG = ChaoticDataModule(N, 400, input_noise=0.5).activity[0].numpy()
LONG_NOISY = LONG + RNG.normal(0, 0.1, LONG.shape)
TASK = {"conditions": [0, 1, 2] * 4, "behaviour": RATES[..., :2]}
SESSIONS = [
    cornn.Recording(LONG_NOISY[:200, :7], neuron_ids=range(7)),
    cornn.Recording(3 * LONG_NOISY[200:, 1:] + 1, neuron_ids=range(1, N)),
]
JOINT = {"rank": "full", "dynamics": "rate"}

FITS = {
    "default": (NOISY, INPUTS, TASK),
    "default, one trial": (LONG_NOISY, None, {}),
    "default, counts": (COUNTS, None, {}),
    "exact": (RATES, INPUTS, TASK | {"measurement": "exact"}),
    "exact, one trial": (LONG, None, {"measurement": "exact"}),
    "paper": (RATES, INPUTS, {"alpha": 0.1, "normalize": False, "loss": "weighted"}),
    "filtered": (GAPPY, INPUTS, {"measurement": "filtered"}),
    "gaussian": (GAPPY, INPUTS, JOINT | TASK | {"measurement": "gaussian"}),
    "calcium": (LONG_NOISY, None, JOINT | {"measurement": "calcium"}),
    "poisson": (COUNTS, INPUTS, JOINT | {"measurement": "poisson"}),
    "nuisance": (LONG_NOISY, None, JOINT | {"drift": True, "artefacts": 1, "hidden_inputs": 1}),
    "constrained": (NOISY, None, JOINT | {"measurement": "gaussian", "constraints": [Dale([1, -1] * 4)]}),
    "stimulation": (NOISY, INPUTS, JOINT | {"stimulation": LIGHT}),
    "sessions": (SESSIONS, None, JOINT),
    "reproduce": (NOISY, INPUTS, {"reproduce": True}),
    "low rank": (GAPPY, INPUTS, TASK | {"rank": 2, "gating": False}),
    "low rank, counts": (COUNTS, None, {"rank": 2, "stimulation": LIGHT}),
    "low rank, calcium": (LONG_NOISY, None, {"rank": 2, "measurement": "calcium", "drift": True}),
    "low rank, sessions": (SESSIONS, None, {"rank": 2}),
    "gated": (NOISY, INPUTS, {"rank": 2, "gating": True}),
}
TRAINED = {
    "hape": {},
    "alpha": {"alpha": "auto", "dynamics": "current"},
    "algorithm 1": {"algorithm": "paper"},
    "dale": {"constraints": [Dale([1, -1] * 4)]},
    "sparse": {"constraints": [L1(1e-3), Mask(np.tri(N, dtype=bool))]},
    "nuclear": {"constraints": [NuclearNorm(1e-3)]},
    "bounded rank": {"constraints": [Rank(2)], "self_connections": True},
    **{solver: {"solver": solver} for solver in ("newton", "adam", "sgd", "bptt", "force")},
    "joint": {"measurement": "gaussian"},
    "latents": {"rank": 2},
}
MANUAL = (
    "README.md",
    "docs/lightning.md",
    "docs/recordings.md docs/judging.md",
    *(
        f"examples/{name}.py"
        for name in ("with_lightning", "with_a_recording", "own_measurement", "behaviour_readout")
    ),
)
PAGES_ACTIVITY = ChaoticDataModule(10, 600, input_noise=0.3).activity[0].numpy() + RNG.normal(0, 0.3, (601, 10))


def trained(name, device):
    """In a Trainer, with validation and callbacks."""
    model, callbacks = cornn.CORNN(N, 1, **TRAINED[name]).double(), [WeightCorrelation(), R2()]
    options = placement.options_for(device)
    quiet_trainer(2 + (name == "alpha"), callbacks, limit_val_batches=1.0, **options).fit(model, DATA)
    return {"weights": model.recurrent_weight}


def fitted(name, device, **more):
    """The default call, which takes the device by itself."""
    activity, inputs, options = FITS[name]
    options = options | {"max_iter": 3, "horizon": 3, "dtype": torch.float64, "verbose": False} | more
    model = cornn.fit(activity, inputs, **options, **{"accelerator": "cpu"} if device.type == "cpu" else {})
    assert model.metrics["device"] == str(device)
    return model


def scored(name, device):
    return findings(fitted(name, device))


def in_float32(name, device):
    return fitted(name, device, dtype=torch.float32).recurrent_weight


def from_the_manual(name, device):
    """As it is written, so that ``fit`` and a stock Trainer take what device they find."""
    np.save("activity.npy", PAGES_ACTIVITY)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(sys, "argv", [name])
        if device.type == "cpu":
            patch.setattr(placement, "current_gpu", lambda: None)
            patch.setattr(_AcceleratorConnector, "_choose_auto_accelerator", staticmethod(lambda: "cpu"))
        if name.endswith(".py"):
            names = runpy.run_path(str(ROOT / name), run_name="__main__")
        else:
            text = "".join((ROOT / page).read_text(encoding="utf-8") for page in name.split())
            exec("\n".join(re.findall(r"```python\n(.*?)```", text, re.DOTALL)), names := {})
    return names["model"].recurrent_weight


def devices_in(model):
    """The kinds of device that a pickle of it would need."""
    found = set()

    class Looking(pickle.Pickler):
        def persistent_id(self, thing):
            return found.add(thing.device.type) or "tensor" if torch.is_tensor(thing) else None

    Looking(io.BytesIO()).dump(model)
    return found


def findings(model):
    metrics = model.metrics
    assert devices_in(model) == {"cpu"}
    return {
        "weights": model.recurrent_weight.numpy(),
        "r2": metrics["held_out"]["r2"],
        "null": metrics["held_out"]["null"]["statistic"],
        "direction": metrics["held_out"]["direction"]["statistic"],
        "forecast": metrics["dynamics"]["forecast"],
        "behaviour": (metrics["behaviour"] or {}).get("rates", 0.0),
    }


def analysed(name, device):
    """What depends on drawn noise is only run, since its axes may have other signs on another device."""
    activity, inputs, options = FITS[name]
    model = fitted(name, device, callbacks=[Pictures(3)], log_dir=f"logs-{device.type}")
    found, light = findings(model), {"stimulation": options.get("stimulation")}
    model.save("model.ckpt")
    model = cornn.load("model.ckpt").to(device)
    state = model.state(activity, inputs, **light).reshape(-1, N)[0]
    regions = model.region_currents(activity, ["a", "b"] * 4, inputs, **light)
    found |= {
        "forecast of frames": model.forecast(activity, 2, inputs, **light),
        "smooth": model.smooth(activity, inputs, **light),
        "causal": model.smooth(activity, inputs, causal=True, **light),
        "parts": model.decompose(activity, inputs, **light).signal,
        "free run": model.reproduce(activity, inputs, **light),
        "simulation": model.simulate(state, 5),
        "jacobian": model.jacobian(state),
        "responses": model.responses(activity, inputs, n_steps=3, n_states=2, **light),
        "currents": regions.summary(3).strength.to_numpy(),
        "connections": model.connections(activity, inputs, **light)
        .sort_values(["source", "target"])
        .same_frame.values,
        "stimulus": model.choose_stimulation(state, 0.5 * state, 2, n_steps=3).distance,
        "evaluation": evaluate(model, activity, inputs, horizon=2, **light)["r2"],
    }
    model.intervene(state, [Stimulate([0], 1.0), Silence([1])], n_steps=4)
    model.simulate(state, 3, noise=True)
    model.generate(activity, inputs, **light)
    assert model.fixed_points(activity, n_starts=3, max_iter=5, max_speed=10).is_stable.device == device
    model.attractors(activity, n_starts=8, n_steps=32)
    model.regions = ["a", "b"] * 4
    task = {key: options[key] for key in TASK if key in options}
    write_report(model, "report.html", activity=activity, inputs=inputs, **light, **task)
    found["reliability"] = cornn.reliability(model, activity, inputs, **light)
    if not options.get("reproduce"):
        update = activity[-1] if activity is SESSIONS else activity
        found["update"] = model.partial_fit(update, inputs, **light).recurrent_weight.clone()
        found["update on the CPU"] = model.cpu().partial_fit(update, inputs, **light).recurrent_weight.clone()
        found["update there again"] = model.to(device).partial_fit(update, inputs, **light).recurrent_weight
    return found


CASES = {
    **{f"train {name}": partial(trained, name) for name in TRAINED},
    **{f"fit {name}": partial(scored, name) for name in FITS},
    **{f"analyse {name}": partial(analysed, name) for name in FITS},
    **{f"float32 {name}": partial(in_float32, name) for name in FITS},
    **{f"manual {name}": partial(from_the_manual, name) for name in MANUAL},
}


def on_the_host(found):
    if isinstance(found, dict):
        return {name: on_the_host(value) for name, value in found.items()}
    return torch.cat(found).cpu() if isinstance(found, list) else torch.as_tensor(found).cpu().double()


def reraise(message):
    """In place of the warning with which ``fit`` would go on on the CPU."""
    raise


def prepare(kind):
    """The device, and the context in which it works."""
    patch = pytest.MonkeyPatch()
    warnings.simplefilter("ignore")
    patch.setattr(placement, "warn", reraise)
    shorten_descents(patch)  # every operation of the stand-in is slow
    patch.setattr(placement, "_LEAST_FOR_GPU", 0)
    patch.setattr("cornn_lightning.report.page.as_svg", lambda draw: draw() and b"")
    if kind == "cuda":
        return torch.device("cuda", 0), nullcontext
    return second_device.install(patch), second_device.in_use


def on_both(name, device, context):
    """What a case finds on the device, and on the CPU."""
    wanted = on_the_host(CASES[name](second_device.CPU))
    with context():
        return on_the_host(CASES[name](device)), wanted


def compare(name, device, context):
    found, wanted = on_both(name, device, context)
    if name.startswith(("float32", "manual")):  # in float32, another order of the sums can change a line search
        assert weight_correlation(found, wanted) > 0.99
        return
    # The stand-in has the CPU's arithmetic, and differs only in the size of its blocks.
    tolerance = 1e-2 if device.type == "cuda" else 1e-4
    torch.testing.assert_close(found, wanted, atol=tolerance, rtol=tolerance, equal_nan=True)


if __name__ == "__main__":
    prepared = prepare(sys.argv[1])
    for case in CASES:
        if case.startswith(tuple(sys.argv[2:]) or ""):
            print(case, flush=True)
            compare(case, *prepared)
