"""Predicted responses to light: in a simulated network, and in a mouse."""

import warnings

import numpy as np

import cornn_lightning as cornn
from benchmarks.measure import timed
from benchmarks.problems import fit
from tests.experiments import Brain, off_diagonal_r
from tests.forecast_score import RECORDINGS

N_NEURONS, N_FRAMES, DURATION, N_STEPS = 100, 6000, 6, 20
BINNED, BEFORE, DURING = 5, 10, slice(14, 26)  # the mouse's bins of 50 ms


def triggered_average(activity, light):
    """The regression, on which neurons were lit, of the mean after an onset less that of the 3 frames up to it."""
    onsets = np.arange(6, len(activity) - N_STEPS, 18)
    changes = [activity[at + 1 : at + 1 + N_STEPS].mean(0) - activity[at - 2 : at + 1].mean(0) for at in onsets]
    return np.linalg.lstsq(light[onsets], np.array(changes), rcond=None)[0].T


def simulated(seed, n_hidden=0, g=1.5):
    brain, seen = Brain(N_NEURONS + n_hidden, g, input_noise=0.3, seed=seed), slice(N_NEURONS)
    light = brain.pulses(N_FRAMES, n_reached=N_NEURONS)
    rates, activity = brain.run(N_FRAMES, light)
    activity, light = activity[:, seen], light[:, seen]
    truth = brain.responses(rates[100 :: N_FRAMES // 30])[seen, seen]
    seconds, model = timed(lambda: fit(activity, stimulation=light))
    scores = model.metrics["held_out"]["stimulation"]
    return {
        "r": off_diagonal_r(model.responses(activity, stimulation=light), truth),
        "r of the fit that ignores the light": off_diagonal_r(fit(activity).responses(activity), truth),
        "r of the triggered average": off_diagonal_r(triggered_average(activity, light), truth),
        "r of the gains": np.corrcoef(model.stimulation_gain, brain.gain[seen])[0, 1],
        "held-out R2": scores["r2"],
        "held-out R2 of the triggered average": scores["triggered_average_r2"],
        "seconds": seconds,
    }


def over_networks(count=3, **options):
    runs = [simulated(seed, **options) for seed in range(count)]
    return {name: [round(float(figures[name]), 3) for figures in runs] for name in runs[0]}


def mouse(as_stimulation, rank, sees_light=True):
    """Fitted to no light, pulses and trains; asked for the raised cosine, from the frames before its onset.

    A model that never ``sees_light`` is fitted to the first of those alone, and has gains of 1.
    """
    data = np.load(RECORDINGS / "mouse_light" / "pv_light.npz")
    counts = data["activity"].reshape(len(data["condition"]), -1, BINNED, 371).sum(2).astype(np.float32)
    # The light acts within its own bin, and so belongs to the step from the bin before.
    light = np.roll(data["inputs"].reshape(len(counts), -1, BINNED, 1).mean(2), -1, axis=1)
    driven, is_fitted = data["light_driven"], data["condition"] <= 6
    name, light = ("stimulation", light * driven) if as_stimulation else ("inputs", light)
    is_dark = data["condition"] == 0
    given = (
        {"activity": counts[is_fitted], name: light[is_fitted]} if sees_light else {"activity": counts[is_dark]}
    )
    model = fit(**given, rank=rank)
    cosine = light[~is_fitted]
    states = model.state(counts[~is_fitted, :BEFORE], **{name: cosine[:, :BEFORE]})
    lit, dark = (
        model.simulate(states, **{name: drive[:, BEFORE - 1 :]})[
            :, DURING.start - BEFORE + 1 : DURING.stop - BEFORE + 1
        ]
        .mean((0, 1))
        .numpy()
        for drive in (cosine, 0 * cosine)
    )
    with_light, without = (counts[trials, DURING].mean((0, 1)) for trials in (~is_fitted, is_dark))
    others = ~driven & (without > 0.1)
    predicted, true = (lit - dark)[others] / without[others], (with_light - without)[others] / without[others]
    return {
        "rank": model.rank or "full",
        "units": int(others.sum()),
        "right sign": float(np.mean(np.sign(predicted) == np.sign(true))),
        "units that truly fall": float(np.mean(true < 0)),
        "r of the relative change": float(np.corrcoef(predicted, true)[0, 1]),
        "mean predicted change": float(predicted.mean()),
        "mean true change": float(true.mean()),
    }


def run():
    warnings.simplefilter("ignore", cornn.CORNNWarning)
    figures = {"all seen": over_networks(), "half hidden": over_networks(n_hidden=N_NEURONS, g=2.0)}
    for rank in ("auto", "full") if RECORDINGS.is_dir() else ():
        figures[f"mouse, rank {rank}"] = {
            "input": mouse(False, rank),
            "stimulation": mouse(True, rank),
            "fitted without light": mouse(True, rank, sees_light=False),
        }
    return figures
