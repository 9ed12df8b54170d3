"""What a fit chose and measured: as plain data for ``metrics.json``, and in words."""

import math
import textwrap
from typing import Any

import torch

import cornn_lightning
from cornn_lightning.data.screening.findings import Finding, some
from cornn_lightning.data.survey import Survey
from cornn_lightning.data.trials import Trials
from cornn_lightning.evaluation.answers import (
    LOW_RANK_WEIGHTS,
    counted,
    judge,
    judged_scores,
    neurons_predict_each_other,
)
from cornn_lightning.evaluation.reproduction import noise_share, variance_reproduced
from cornn_lightning.fitting.job import Job
from cornn_lightning.fitting.selection import Choice
from cornn_lightning.module import CORNN
from cornn_lightning.solvers.latent.nuisance import most_signals

LOW_RANK = dict.fromkeys(["expected_r", "halves", "more_frames"]) | {
    "refitted": False,
    "caution": LOW_RANK_WEIGHTS,
}
"""``metrics["weights"]`` at low rank."""


def plain(value: Any) -> Any:
    """Nested data as JSON takes it: arrays become lists, and numbers that are not finite ``None``."""
    if hasattr(value, "tolist"):
        value = value.tolist()
    if isinstance(value, dict):
        return {str(name): plain(item) for name, item in value.items()}
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    if isinstance(value, float):
        return value if math.isfinite(value) else None
    return value if value is None or isinstance(value, bool | int) else str(value)


def describe_data(model: CORNN, survey: Survey, findings: list[Finding]) -> dict[str, Any]:
    trials, recording = survey.trials, survey.trials.recording
    reasons = {
        neuron: found.kind
        for found in findings
        if found.kind in ("counter", "statistic")
        for neuron in found.neurons
    }
    return {
        "source": recording and recording.source,
        "n_neurons": trials.n_neurons,
        "n_frames": trials.n_frames,
        "n_trials": len(trials),
        "n_inputs": trials.n_inputs,
        "conditions": {name: len(own) for name, own in trials.by_condition().items()},
        "dt": model.dt,
        "missing_share": survey.missing_share,
        "notes": recording.notes if recording else [],
        "read_options": recording.read_options if recording else {},
        "findings": [found.as_dict() for found in findings],
        "set_aside": [
            {
                "index": index,
                "neuron": model.neuron_ids[index],
                "reason": reasons.get(index, "empty" if survey.empty[index] else "constant"),
            }
            for index in (~survey.active).nonzero().flatten().tolist()
        ],
    }


def describe_fit(model: CORNN, job: Job, history: dict[str, list[float]], choice: Choice) -> dict[str, Any]:
    outcome, measurement, active = model.solver.outcome(), model.measurement, model.measurement.active
    return {
        "version": cornn_lightning.__version__,
        "choices": {
            "rank": model.rank,
            "ranks": choice.ranks,
            "gating": model.is_gated,
            "measurement": model.hparams["measurement"],
            "compared": choice.compared,
            "cautions": choice.cautions,
            "shortcuts": model.solver.unwrapped().shortcuts,
            "measurement_noise": measurement.noise[active].median() if measurement.noise.any() else None,
            "indicator_decay": -(model.dt or 1) / measurement.indicator.log() if measurement.indicator else None,
            "drift": model.has_drift,
            "artefacts": len(model.nuisance.artefact_prior),
            "artefact_times": (model.dt or 1) * model.nuisance.artefact_times,
            "hidden_inputs": len(model.nuisance.hidden_prior),
            "hidden_input_times": (model.dt or 1) * model.nuisance.hidden_times,
            "dynamics": model.dynamics,
            "loss": outcome.loss,
            "l2": outcome.l2,
            "stride": model.stride,
            "normalization": "none" if measurement.is_identity else model.normalization,
            "stimulation_delay": model.stimulation_delay if model.stimulated.any() else None,
            "bias": model.bias is not None,
            "filtered": model.hparams["measurement"] == "filtered",
            "alpha": "estimated" if job.learns_alpha else "given",
            "median_alpha": model.alpha[active].median(),
            "median_time_constant": model.time_constants[active].median(),
            "unset_time_constants": [model.neuron_ids[index] for index in model.unset_time_constants],
            "time_unit": "frames" if model.dt is None else "s",
            "input_noise": outcome.input_noise,
            "conversion_noise": outcome.conversion_noise,
        },
        "solver": {
            "converged": model.converged,
            "wanders": outcome.stalled,
            "iterations": outcome.iterations,
            "history": history,
        },
        "directions": {"constrained": outcome.constrained_directions, "total": int(active.sum()) + model.n_inputs},
    }


def describe_reproduction(
    model: CORNN, trials: Trials, is_refined: bool, held_out: dict[str, Any] | None
) -> dict[str, Any] | None:
    """For a network that was refined to run through its trials, or that has conditions."""
    if not (is_refined or model.conditions):
        return None
    found = {"held_out_variance_reproduced": None, "averages": None} | (held_out or {})
    share, single = noise_share(model, trials), found["held_out_variance_reproduced"]
    explained = min(single / (1 - share), 1) if single is not None and share < 1 else None
    return found | {
        "training_variance_reproduced": variance_reproduced(model, trials) if is_refined else None,
        "noise_share": share,
        "explainable_variance_reproduced": found["averages"]["with_input"] if found["averages"] else explained,
    }


def cautions(metrics: dict[str, Any]) -> list[str]:
    """What the user must not miss."""
    found = []
    if set_aside := [entry for entry in metrics["data"]["set_aside"] if entry["reason"] in ("constant", "empty")]:
        names = some([entry["neuron"] for entry in set_aside])
        found.append(f"These neurons are constant or empty, and keep their place with zero weights: {names}.")
    if unset := metrics["choices"]["unset_time_constants"]:
        found.append(
            f"The data cannot set the time constants of these neurons, which are only rough: "
            f"{some(unset)}. Give alpha if you know it, or a longer recording."
        )
    found += _signal_cautions(metrics)
    if (held_out := metrics["held_out"]) and held_out["rank"]:
        if not neurons_predict_each_other(held_out) and held_out["n_neurons"] > 1:
            found.append(
                "The other neurons add nothing to a neuron's forecast that the tests can confirm. Do not "
                "interpret the latent state or its dynamics. More data, or longer bins, may help."
            )
    elif held_out and held_out["shared_signal_suffices"]:
        found.append(
            "The neurons predict each other, but common input or an artefact would explain it. Do not take the "
            "weights for connections."
        )
    elif held_out and not held_out["coupling_helps"] and held_out["n_neurons"] > 1:
        found.append(
            "Coupling adds nothing that the tests can confirm. Do not interpret the weights. More data, or "
            "longer bins, may help."
        )
    return found


def _signal_cautions(metrics: dict[str, Any]) -> list[str]:
    """A count of shared signals that fell short of the one given, or that the search's limit may have cut."""
    data, found = metrics["data"], []
    most = most_signals(None, data["n_neurons"] - len(data["set_aside"]))
    for term, name in (("artefacts", "artefact"), ("hidden_inputs", "hidden input")):
        given, count = metrics["settings"][term], metrics["choices"][term]
        if given == "auto" and count >= most > 0:
            found.append(
                f"The fit found {counted(count, name)}, which is the most that it looks for among these neurons. "
                f"Any further one passes for coupling. To try more, give a count as {term}."
            )
        elif given != "auto" and count < given:
            remedy = "Raise max_iter" if metrics["settings"]["max_iter"] < 2 else "Give a smaller count"
            found.append(f"{term}={given} was asked for, but the fit ended with {count}. {remedy}.")
    return found


def absence_cautions(model: CORNN) -> list[str]:
    """Only the joint model infers the rate of a neuron that a trial lacks."""
    active = model.measurement.active.tolist()
    absent = {index for _, lacking in model.profile.get("coverage", ()) for index in lacking if active[index]}
    if not absent or model.infers_rates:
        return []
    return [
        f"Some trials lack these neurons: {some(model.neuron_ids[index] for index in sorted(absent))}. This kind "
        "of model infers no rate for them there, which biases the weights. measurement='gaussian' does."
    ]


def light_cautions(model: CORNN, trials: Trials) -> list[str]:
    """Light that never changes says nothing of its gain."""
    steps = [
        trial.stimulation[trial.start : trial.stop - 1]
        for trial in trials
        if trial.stimulation is not None and trial.length > 1
    ]
    if not steps:
        return []
    least = torch.stack([light.amin(0) for light in steps]).amin(0)
    most = torch.stack([light.amax(0) for light in steps]).amax(0)
    if not least.any() and not most.any():
        return ["The stimulation is 0 in every frame, so no gain was fitted. Check its onsets and its strengths."]
    constant = model.neurons_where((least == most) & (most != 0))
    if not constant or model.bias is None:
        return []
    return [
        f"The light on these neurons never changes, so it cannot be told from their bias, and their gains and "
        f"responses mean nothing: {some(model.neuron_ids[index] for index in constant)}. Add frames without it."
    ]


def in_words(metrics: dict[str, Any]) -> str:
    """The lines that ``fit`` prints."""
    data, choices, solver = (metrics[name] for name in ("data", "choices", "solver"))
    loss = f"{choices['loss']} loss, " * (choices["measurement"] in ("exact", "filtered"))
    frames = "held-out" if metrics["held_out"] else "training"
    device = metrics.get("device", "cpu")
    lines = [
        f"Fitted {data['n_neurons']} neuron{'s' * (data['n_neurons'] != 1)} to {data['n_frames']} frames "
        f"in {metrics['seconds']:.1f} s{'' if device == 'cpu' else f' on {device}'} "
        f"({solver['iterations']} iteration{'s' * (solver['iterations'] != 1)}"
        f"{'' if solver['converged'] else ', not converged'}).",
        f"  Rank: {choices.get('rank') or 'full'}{_scores(choices.get('ranks', {}), frames)}",
        *["  The inputs scale the connections (gating)"] * choices.get("gating", False),
        f"  Measurement: {_measurement(choices)}{_scores(choices['compared'], frames)}",
        f"  {choices['dynamics']} dynamics, {loss}l2 {choices['l2']:.2g}, "
        f"median time constant {choices['median_time_constant']:.3g} {choices['time_unit']}",
        *(f"  Shortcut for a large recording: {shortcut}" for shortcut in choices["shortcuts"]),
    ]
    if metrics["held_out"]:
        horizon, scores = judged_scores(metrics["held_out"])
        listed = ", ".join(f"{name.replace('_', ' ')} {value:z.3f}" for name, value in scores.items())
        lines.append(f"  Held-out R2, {counted(horizon, 'frame')} ahead: {listed}")
        if (hidden := metrics["held_out"].get("co_smoothing")) and None not in (
            hidden["model"],
            hidden["smoothing"],
        ):
            listed = ", ".join(f"{name} {hidden[name]:z.3f}" for name in ("model", "smoothing"))
            lines.append(f"  Held-out neurons ({hidden['n_hidden']:,} hidden), {hidden['unit']}: {listed}")
    if decoded := metrics.get("behaviour"):
        scores = {
            name: decoded[name] for name in ("rates", "causal_rates", "smoothing") if decoded[name] is not None
        }
        listed = ", ".join(f"{name.replace('_', ' ')} {score:z.3f}" for name, score in scores.items())
        lines.append(f"  Held-out behaviour, R2: {listed}")
    return "\n".join([*lines, verdict_in_words(metrics)])


def verdict_in_words(metrics: dict[str, Any]) -> str:
    """The report's first screen, in ASCII but for the user's own names."""
    verdict = judge(metrics["held_out"], metrics)
    lines = [textwrap.fill(f"{verdict.headline} {verdict.advice}", 110)]
    for answer in verdict.answers:
        lines.append(f"  {answer.question} {answer.word.upper()}" + f": {answer.number}" * bool(answer.number))
        lines.append(textwrap.indent(textwrap.fill(answer.sentence, 104), " " * 6))
    lines += [
        textwrap.fill(caveat, 110, initial_indent="  Note: ", subsequent_indent=" " * 6)
        for caveat in verdict.caveats
    ]
    return "\n".join(lines).replace("R²", "R2")


def _scores(scores: dict[str, float], frames: str) -> str:
    listed = ", ".join(f"{name}: {score:z.3f}" for name, score in scores.items())
    return f" (forecasts of {frames} frames score {listed})" * (len(scores) > 1)


def _measurement(choices: dict[str, Any]) -> str:
    words = choices["measurement"]
    if choices["filtered"]:
        words += f", with coupling over {choices['stride']} frame{'s' * (choices['stride'] > 1)}"
    if decay := choices["indicator_decay"]:
        words += f", with a decay of {decay:.3g} {choices['time_unit']}"
    counts = {
        name: choices.get(key) for name, key in (("artefact", "artefacts"), ("hidden input", "hidden_inputs"))
    }
    terms = ["drift"] * choices.get("drift", False)
    if terms := terms + [counted(count, name) for name, count in counts.items() if count]:
        words += f"; found {', '.join(terms)}"
    return words
