"""The few questions that the report and the terminal answer, from a model's ``metrics``."""

import math
import re
from typing import Any, NamedTuple

from cornn_lightning.data.screening.findings import some
from cornn_lightning.evaluation.null import LEVEL

ENOUGH_R = 0.8
"""The expected r, or else the correlation of two halves, from which weights count as repeatable."""
LOW_RANK_WEIGHTS = (
    "Low-rank weights describe the population's dynamics, and not its wiring. To ask which neuron drives which, "
    "fit with rank='full' (--rank full)."
)
_TIE, _ALMOST_NOTHING, _WEAK = 0.005, 0.01, 0.1  # in R², and the first two also in bits per spike
_NOT_HELD_OUT = "Nothing was held out; use fit with validation above 0."
_FLAWS = {
    "wild": "wild samples",
    "flash": "flash frames",
    "duplicate": "duplicated cells",
    "clipped": "clipping",
    "sentinel": "codes for missing values",
    "counter": "counters",
    "statistic": "columns of statistics",
    "swapped": "swapped axes",
}
_DISTRUST = "Do not interpret the weights."
_COUPLED = "Are the neurons coupled, beyond common input?"


class Answer(NamedTuple):
    """``holds`` is ``None`` where the question was not tested."""

    question: str
    holds: bool | None
    number: str
    sentence: str

    @property
    def word(self) -> str:
        return {True: "yes", False: "no", None: "not tested"}[self.holds]


class Verdict(NamedTuple):
    """``grade`` is ``"good"``, ``"mixed"``, ``"poor"`` or ``"unscored"``. ``caveats`` could change the answers."""

    grade: str
    headline: str
    advice: str
    answers: list[Answer]
    caveats: list[str]


def counted(count: int, noun: str) -> str:
    """As in "1 frame" and "3,000 frames"."""
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def p_in_words(p: float, n_surrogates: int) -> str:
    """A p that no surrogate reached is only a bound."""
    return f"p is at most {p:.2g}" if 0 < p * (1 + n_surrogates) < 1.5 and n_surrogates else f"p = {p:.2g}"


def judge(held_out: dict[str, Any] | None, metrics: dict[str, Any] | None = None) -> Verdict:
    """The verdict on these held-out scores.

    At full rank, green also needs weights that repeat, which ``metrics`` tell. At low rank nothing is claimed for
    the weights, and it needs a prediction of held-out neurons instead.
    """
    metrics, held_out = metrics or {}, held_out or {}
    rank = held_out.get("rank", (metrics.get("choices") or {}).get("rank"))
    horizon, scores = judged_scores(held_out) if held_out else (0, {})
    forecast, stimulation = _forecast(held_out, horizon, scores), _stimulation(held_out)
    if rank is None:
        claims = [coupling := _coupling(held_out), _repeat(metrics, coupling)]
        is_met, headline, advice = _full_rank_finding(held_out, *claims)
    else:
        claims = [_dependence(held_out), _hidden_neurons(held_out)]
        (is_met, headline), advice = _low_rank_finding(*claims), LOW_RANK_WEIGHTS
    answers = [forecast, *claims]
    answers.insert(3 if stimulation.holds is None else 0, stimulation)
    runs = _free_runs(metrics["dynamics"]) if metrics.get("dynamics") else []
    reproduction = [_reproduction(metrics["reproduction"])] if metrics.get("reproduction") else []

    grade = "mixed"
    if not held_out:
        grade, headline = "unscored", "This model was not scored on held-out data."
        advice = advice if rank else ""
    elif not forecast.holds:
        grade, headline = "poor", f"The model does not forecast held-out data {counted(horizon, 'frame')} ahead."
        advice = advice if rank else _DISTRUST
    elif is_met:
        hidden = held_out.get("co_smoothing") or {}
        shortfalls = {
            "it does not predict stimulation": stimulation.holds is False,
            "it does not reproduce trials": any(answer.holds is False for answer in reproduction),
            "it does not run like the recording": bool(runs) and not runs[0].holds,
            "each neuron's own past forecasts better": scores["own_history"] > scores["model"] + _TIE,
            "smoothing predicts those better": rank and (hidden["smoothing"] or 0) > hidden["model"] + _TIE,
            f"{1 - scores['model']:.0%} of the variance is not forecast": scores["model"] < _WEAK,
        }
        but = [f", but {words}" for words, applies in shortfalls.items() if applies][:1]
        grade, headline = "mixed" if but else "good", f"{headline.removesuffix('.')}{''.join(but)}."
    if stimulation.holds:
        headline = f"The model predicts responses to stimulation. {headline.replace('The model', 'It', 1)}"
    if rank:
        headline = headline.replace(" model ", f" model of rank {rank} ", 1)
    return Verdict(grade, headline, advice, answers + runs + reproduction, _caveats(metrics, held_out, scores))


def _full_rank_finding(held_out: dict[str, Any], coupling: Answer, repeat: Answer) -> tuple[bool, str, str]:
    """For a model that forecasts: whether its claims hold, the headline and the advice."""
    if held_out.get("shared_signal_suffices"):
        return False, "The model forecasts, but common input or an artefact would explain the result.", _DISTRUST
    if coupling.holds is None:
        return False, "The model forecasts, but coupling could not be tested.", _DISTRUST
    if not coupling.holds:
        return False, "The model forecasts, but shows no coupling between the neurons.", _DISTRUST
    if not repeat.holds:
        doubt = "may" if repeat.holds is None else "would"
        headline = f"The model forecasts and the neurons are coupled, but the weights {doubt} not repeat."
        return False, headline, "Do not interpret single weights."
    headline = "The model forecasts, the neurons are coupled, and the weights would repeat."
    return True, headline, "The weights are connections among the recorded neurons."


def _low_rank_finding(dependence: Answer, hidden: Answer) -> tuple[bool, str]:
    """The same for a low rank, whose advice is always the same."""
    if dependence.holds is None:
        return False, "The model forecasts, but whether the neurons predict each other could not be tested."
    if not dependence.holds:
        return False, "The model forecasts, but draws nothing from the other neurons that the tests confirm."
    if not hidden.holds:
        doubt = "was not scored on" if hidden.holds is None else "does not predict"
        return False, f"The model forecasts and the neurons predict each other, but it {doubt} held-out neurons."
    return True, "The model forecasts, the neurons predict each other, and it predicts held-out neurons."


def neurons_predict_each_other(held_out: dict[str, Any]) -> bool:
    """Whether through coupling or through shared signals."""
    return bool(held_out["coupling_helps"] or held_out.get("shared_signal_suffices"))


def in_unit(score: float, unit: str) -> str:
    """A score of held-out neurons, as in "R² = 0.512" and "0.281 bits per spike"."""
    return f"R² = {score:z.3f}" if unit == "R2" else f"{score:z.3f} {unit}"


def judged_scores(held_out: dict[str, Any]) -> tuple[int, dict[str, float]]:
    """One horizon for every answer: that at which the coupling was judged, if the neurons depend on each other."""
    horizon, scores = held_out.get("horizon", 10), held_out["r2"]
    if "judged" in held_out and neurons_predict_each_other(held_out):
        horizon, curves = held_out["judged"]["horizon"], held_out["by_horizon"]
        scores = {name: curves[name][curves["horizons"].index(horizon)] for name in scores if name in curves}
    return horizon, {
        name: -math.inf if r2 is None else r2
        for name, r2 in (scores | {"own_history": scores.get("own_history")}).items()
        if name != "network"
    }


def _forecast(held_out: dict[str, Any], horizon: int, scores: dict[str, float]) -> Answer:
    question = "Does it forecast?"
    if not held_out:
        return Answer(question, None, "", _NOT_HELD_OUT)
    ours, simple = scores["model"], max(scores["persistence"], scores["uncoupled"])
    number = f"R² = {ours:z.3f}"
    if (spikes := held_out.get("spikes")) and horizon in spikes["horizons"]:
        number += f", {spikes['bits_per_spike']['model'][spikes['horizons'].index(horizon)]:z.2f} bits per spike"
    when = f"{counted(horizon, 'frame')} ahead on held-out data"
    if ours < _ALMOST_NOTHING:
        return Answer(question, False, number, f"{when}, it does about as well as each neuron's mean, or worse.")
    is_backed = neurons_predict_each_other(held_out) if held_out.get("rank") else held_out["coupling_helps"]
    holds = ours - simple > (0 if is_backed else _TIE)
    own = f", and its own past {scores['own_history']:z.3f}" if math.isfinite(scores["own_history"]) else ""
    sentence = f"{when}, where each neuron's present value alone gives {simple:z.3f}{own}."
    return Answer(question, holds, number, sentence)


def _coupling(held_out: dict[str, Any]) -> Answer:
    if not held_out:
        return Answer(_COUPLED, None, "", _NOT_HELD_OUT)
    if held_out.get("n_neurons") == 1:
        return Answer(_COUPLED, None, "", "There is only one neuron to score.")
    null, direction = held_out.get("null"), held_out.get("direction")
    tests = [(null["p"], len(null["surrogates"]))] if null else []
    tests += [(direction["p"], direction["n_surrogates"])] if direction else []
    number, is_chance = p_in_words(*max(tests)) if tests else "", bool(tests) and max(tests)[0] > LEVEL
    if held_out.get("shared_signal_suffices"):
        if is_chance:
            sentence = "The neurons predict each other, but none leads another beyond what shared signals explain."
            return Answer(_COUPLED, False, number, sentence)
        lead = held_out["judged"]["model"] - held_out["judged"]["shared_signals"]
        rival = "a forecast from a few shared signals, with no connections"
        sentence = f"The model leads {rival}, by too little." if lead > 0 else f"The model trails {rival}."
        return Answer(_COUPLED, False, f"{lead:+z.3f} in R²", sentence)
    if held_out["coupling_helps"]:
        sentence = "The neurons predict each other, and some lead others beyond what shared signals explain."
        return Answer(_COUPLED, True, number, sentence if direction else "The neurons predict each other.")
    if null and null["p"] > LEVEL:
        sentence = "The neurons predict each other no better than they do when shifted apart in time."
        return Answer(_COUPLED, False, p_in_words(*tests[0]), sentence)
    if held_out.get("only_copies"):
        return Answer(_COUPLED, None, "", "Every trace looks like a copy of another.")
    sentence = "Against the best forecast without other neurons, the model gains next to nothing, or loses."
    return Answer(_COUPLED, False, f"{held_out['coupling_gain']:+z.3f} in R²", sentence)


def _dependence(held_out: dict[str, Any]) -> Answer:
    """What is left of the question of coupling at low rank, where shared variables are the model."""
    question = "Do the neurons predict each other?"
    if not held_out or not neurons_predict_each_other(held_out):
        return _coupling(held_out)._replace(question=question)
    null, judged = held_out["null"], held_out["judged"]
    sentence = (
        f"They add {judged['model'] - judged['without_others']:.3f} in R² to the best forecast without other "
        "neurons. What they share may arise among them, or be common input or an artefact."
    )
    return Answer(question, True, p_in_words(null["p"], len(null["surrogates"])), sentence)


def _hidden_neurons(held_out: dict[str, Any]) -> Answer:
    question = "Does it predict held-out neurons?"
    if not held_out:
        return Answer(question, None, "", _NOT_HELD_OUT)
    if (found := held_out["co_smoothing"])["model"] is None:
        return Answer(question, None, "", f"{(found['reason'] or 'the score is not finite').capitalize()}.")
    sentence = f"Of {counted(found['n_hidden'], 'neuron')} hidden in the held-out frames, from the others"
    if found["smoothing"] is not None:
        sentence += f", where a regression on those, smoothed, gives {found['smoothing']:z.3f}"
    holds = found["model"] >= _ALMOST_NOTHING
    return Answer(question, holds, in_unit(found["model"], found["unit"]), f"{sentence}.")


def _repeat(metrics: dict[str, Any], coupling: Answer) -> Answer:
    question, weights = "Would the weights repeat?", metrics.get("weights") or {}
    is_exact = (metrics.get("choices") or {}).get("measurement", "exact") == "exact"  # files hold others' too
    if is_expected := is_exact and weights.get("expected_r") is not None:
        r = weights["expected_r"]
        sentence = "That is their expected correlation with the weights from an endless recording"
    elif weights.get("refitted"):
        r, sentence = weights["halves"], "That is the correlation between fits to two halves of the data"
    else:
        return Answer(question, None, "", "To find out, fit two halves with reliability (--refit-halves).")
    holds, frames = r >= ENOUGH_R, weights["more_frames"]
    if coupling.holds is False:
        sentence += ", which does not make them connections" * holds
    elif is_expected and not holds:
        sentence += (
            f"; {f'about {frames:,} more frames' if frames else 'no feasible length'} would bring it to {ENOUGH_R}"
        )
    return Answer(question, holds, f"r = {math.floor(100 * r) / 100:.2f}", f"{sentence}.")


def _stimulation(held_out: dict[str, Any]) -> Answer:
    question = "Does it predict stimulation?"
    if not (found := held_out.get("stimulation")):
        return Answer(question, None, "", "No stimulation was given to the fit, or none was held out.")
    ours, average = (found[name] for name in ("r2", "triggered_average_r2"))
    sentence = f"On {counted(found['n_held_out'], 'held-out response')}"
    sentence += "." if average is None else f", where the mean of earlier responses gives {average:z.3f}."
    return Answer(question, found["predicts"], "" if ours is None else f"R² = {ours:z.3f}", sentence)


def _reproduction(found: dict[str, Any]) -> Answer:
    question, trained = "Does it reproduce trials?", found["training_variance_reproduced"]
    share = found.get("explainable_variance_reproduced", found["held_out_variance_reproduced"])
    if averages := found.get("averages"):
        sentence = (
            "Of the explainable variance of held-out trial averages, in free runs with each condition's fitted "
            f"input. From its starting state alone, the network gives {max(averages['from_start_alone'], 0):.0%}."
        )
    elif trained is None:
        sentence = "No condition has two held-out trials or more whose average stands out from their noise."
    else:
        own = f"runs through the training trials reproduce {trained:z.0%}, which is no evidence of coupling."
        first = (
            "No trial was held out"
            if share is None
            else "Of the explainable variance of held-out trials, in free runs"
        )
        sentence = f"{first}; {own}"
    return Answer(
        question, None if share is None else share >= 0.5, "" if share is None else f"{share:z.0%}", sentence
    )


def _free_runs(found: dict[str, Any]) -> list[Answer]:
    states, lagged, forecast, density = (
        {name: math.nan if score is None else score for name, score in found[part].items()}
        for part in ("states", "autocovariance", "forecast", "density")
    )
    distances = (
        "Those are the distances of generated from held-out activity, in its states and in its autocovariance. "
        f"The training frames are at {states['training']:.2f} and {lagged['training']:.2f}."
    )
    control = "Those are its gains over a linear system of the same rank, in forecasts and in where its runs go"
    control += "." if found["nonlinear"] else ". Neither is clear, so attractors are not supported."
    gains = [each["model"] - each["linear"] for each in (forecast, density)]
    number = f"{states['model']:.2f}, {lagged['model']:.2f}"
    return [
        Answer("Does it run like the recording?", found["runs_like_recording"], number, distances),
        Answer(
            "Are the dynamics nonlinear?", found["nonlinear"], f"{gains[0]:+z.3f}, {gains[1]:+z.2f} nats", control
        ),
    ]


def _caveats(metrics: dict[str, Any], held_out: dict[str, Any], scores: dict[str, float]) -> list[str]:
    data, found = metrics.get("data") or {}, []
    for note in data.get("notes", ()):
        # Of the arrays that were not read, those with a value for each frame could explain the activity.
        if note.startswith("Left out: "):
            if names := re.findall(rf"(?:: |, )([^,:]+?) \({data['n_frames']}\b", note):
                found.append(f"Left out, though the file has a value for each frame: {some(names)}.")
        elif re.match(r"To drive the network|Kept \d|.* were left out\.", note):
            found.append(note)
    if aside := [entry["neuron"] for entry in data.get("set_aside", ())]:
        found.append(f"Set aside, with zero weights: {counted(len(aside), 'neuron')} ({some(aside)}).")
    if kinds := dict.fromkeys(flaw["kind"] for flaw in data.get("findings", ()) if flaw["kind"] != "empty"):
        named = some([_FLAWS.get(kind, kind) for kind in kinds])
        found.append(f"The check of the recording found: {named}.")
    choices = metrics.get("choices") or {}
    parts = [
        counted(choices[name], name[:-1].replace("_", " "))
        for name in ("artefacts", "hidden_inputs")
        if choices.get(name)
    ]
    if parts := ["slow drift"] * bool(choices.get("drift")) + parts:
        found.append(f"Found in the recording, and kept apart from the connections: {', '.join(parts)}.")
    found += choices.get("cautions", ())
    if any("the most that it looks for" in warning for warning in metrics.get("warnings", ())):
        found.append("There may be more shared signals than the fit looks for, and those pass for coupling.")
    solver = metrics.get("solver") or {}
    if solver.get("converged") is False and not solver.get("wanders"):
        found.append("The solver had not converged, so the weights may be short of their optimum. Raise max_iter.")
    if solver.get("wanders") and not (metrics.get("weights") or {}).get("refitted"):  # which measures the harm
        found.append(
            "The solver had not converged when its objective stopped falling: other weights would fit as well."
        )
    if (merged := (held_out.get("spikes") or {}).get("bins_to_merge", 1)) > 1 and scores["model"] < _WEAK:
        size = f"{merged * data['dt']:.3g} s" if data.get("dt") else counted(merged, "frame")
        found.append(f"In bins this short, most of the variance is counting noise. Try bins of {size}.")
    return found
