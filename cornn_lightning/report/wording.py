"""The report's verdict, from the held-out scores."""

import math
from typing import Any, NamedTuple

_TIE, _WEAK = 0.005, 0.1  # in R²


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
    lead, helps = scores["model"] - max(scores["persistence"], scores["uncoupled"]), held_out["coupling_helps"]
    advice = "Do not interpret the weights. More data, or longer time bins, may help."
    if scores["model"] <= 0:
        return Verdict("poor", "The model forecasts held-out data no better than each neuron's mean.", advice)
    if lead <= _TIE and not helps:
        comparison = "worse" if lead < -_TIE else "no better"
        return Verdict(
            "poor", f"The model forecasts held-out data {comparison} than the simple baselines.", advice
        )
    better = "The model forecasts held-out data better than the simple baselines"
    if not helps:
        return Verdict(
            "mixed",
            f"{better}, but coupling adds nothing that can be told from chance.",
            "Its lead needs no other neuron. " + advice,
        )
    gain = held_out["coupling_gain"]
    share = gain / (1 - scores["model"] + gain)
    headline = f"{better}, and coupling adds {gain:.3f} to R²."
    advice = f"The other neurons explain {share:.1%} of the variance that the best baseline without them leaves."
    if scores["model"] < _WEAK:
        return Verdict(
            "mixed", headline, f"Still, {1 - scores['model']:.0%} of the variance is not forecast. {advice}"
        )
    return Verdict("good", headline, advice)
