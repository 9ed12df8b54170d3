"""The report's verdict, from the held-out scores."""

import math
from typing import Any, NamedTuple

_TIE, _WEAK = 0.005, 0.1  # in R²
_BETTER = "The model forecasts held-out data better than the simple baselines"
_NO_BETTER_THAN_THE_MEAN = "The model forecasts held-out data no better than each neuron's mean."
_DO_NOT_INTERPRET = "Do not interpret the weights. More data, or longer time bins, may help."


class Verdict(NamedTuple):
    """``grade`` is ``"good"``, ``"mixed"``, ``"poor"`` or ``"unscored"``."""

    grade: str
    headline: str
    advice: str


def counted(count: int, noun: str) -> str:
    """As in "1 frame" and "3,000 frames"."""
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def judge(held_out: dict[str, Any] | None) -> Verdict:
    """Does the model beat the simple baselines, and does coupling add anything?"""
    if not held_out:
        return Verdict(
            "unscored",
            "This model was not scored on held-out data.",
            "Nothing here says whether it forecasts better than simple baselines, or whether coupling adds "
            "anything. To find out, use fit with validation above 0.",
        )
    scores = {name: -math.inf if value is None else value for name, value in held_out["r2"].items()}
    if not held_out["coupling_helps"]:
        return _without_coupling(scores)
    # Files from before the null control were judged at the horizon.
    judged = held_out.get("judged") or {
        "model": scores["model"],
        "without_others": scores["model"] - held_out["coupling_gain"],
    }
    if judged["model"] <= 0:
        return Verdict("poor", _NO_BETTER_THAN_THE_MEAN, _DO_NOT_INTERPRET)
    gain, sooner = judged["model"] - judged["without_others"], judged.get("horizon") != held_out.get("horizon")
    when = f", {counted(judged['horizon'], 'frame')} ahead" if sooner and "horizon" in judged else ""
    if held_out.get("shared_signal_suffices"):
        return Verdict(
            "mixed",
            "Neurons help to forecast each other, but common input or an artefact would explain the result.",
            f"Coupling adds {gain:.3f} to R²{when}, and a few signals that all neurons share, with no "
            f"connections, do about as well. Do not take the weights for connections.",
        )
    share = gain / (1 - judged["without_others"])
    advice = f"The other neurons explain {share:.1%} of the variance that the best baseline without them leaves."
    adds = f"coupling adds {gain:.3f} to R²{when}"
    if not when and scores.get("own_history", -math.inf) > scores["model"]:
        headline = f"Each neuron's own past forecasts held-out data better than the model does, though {adds}."
        return Verdict("mixed", headline, advice)
    headline = f"{_BETTER}, and {adds}."
    if judged["model"] < _WEAK:
        shortfall = f"Still, {1 - judged['model']:.0%} of the variance is not forecast."
        return Verdict("mixed", headline, f"{shortfall} {advice}")
    return Verdict("good", headline, advice)


def _without_coupling(scores: dict[str, float]) -> Verdict:
    lead = scores["model"] - max(scores["persistence"], scores["uncoupled"])
    if scores["model"] <= 0:
        return Verdict("poor", _NO_BETTER_THAN_THE_MEAN, _DO_NOT_INTERPRET)
    if lead <= _TIE:
        comparison = "worse" if lead < -_TIE else "no better"
        headline = f"The model forecasts held-out data {comparison} than the simple baselines."
        return Verdict("poor", headline, _DO_NOT_INTERPRET)
    nothing = "coupling adds nothing that can be told from chance."
    if scores["model"] - scores.get("own_history", -math.inf) <= _TIE:
        headline = f"The model forecasts held-out data no better than each neuron's own past: {nothing}"
        return Verdict("mixed", headline, _DO_NOT_INTERPRET)
    return Verdict("mixed", f"{_BETTER}, but {nothing}", f"Its lead needs no other neuron. {_DO_NOT_INTERPRET}")
