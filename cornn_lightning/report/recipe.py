"""Python that repeats a fit."""

from typing import Any

from cornn_lightning.model import DynamicalModel


class _Code(str):
    """Source code, which is written without quotes."""

    __repr__ = str.__str__


def python_recipe(model: DynamicalModel) -> str:
    """The calls that made the model. Data that came as arrays stand as names, and a mask or signs as ``...``."""
    imports = ["import cornn_lightning as cornn"]
    if "settings" not in model.metrics:
        arguments = {name: value for name, value in getattr(model, "hparams", {}).items() if name[0] != "_"}
        return "\n".join([*imports, "", _call("model = cornn.CORNN", [], arguments)])
    settings, data, lines = dict(model.metrics["settings"]), model.metrics["data"], []
    if "dtype" in settings:
        imports.insert(0, "import torch")
        settings["dtype"] = _Code(settings["dtype"])
    if constraints := settings.pop("constraints", None):
        kinds = sorted({constraint.partition("(")[0] for constraint in constraints})
        imports.append(f"from cornn_lightning.optim import {', '.join(kinds)}")
        settings["constraints"] = [_Code(constraint) for constraint in constraints]
    given = ["activity"]
    if data["source"] or data["read_options"]:
        source = repr(data["source"]) if data["source"] else "activity"
        lines.append(_call("recording = cornn.read", [source], data["read_options"]))
        given = ["recording"]
    if model.sessions:
        sources = [session.source or _Code(f"session_{number}") for number, session in enumerate(model.sessions)]
        lines, given = (
            [f"sessions = [{_call('cornn.read', ['source'], data['read_options'])} for source in {sources}]"],
            ["sessions"],
        )
    if model.stimulated.any() and "stimulation" not in data["read_options"]:
        settings["stimulation"] = _Code("stimulation")
    for name, is_there in (("conditions", model.conditions), ("behaviour", model.metrics.get("behaviour"))):
        if is_there and name not in data["read_options"]:
            settings[name] = _Code(name)
    if data["n_inputs"] and "inputs" not in data["read_options"]:
        given.append("inputs")
    if data["dt"] and not data["source"]:
        settings["dt"] = data["dt"]
    return "\n".join([*imports, "", *lines, _call("model = cornn.fit", given, settings)])


def _call(function: str, positional: list[str], named: dict[str, Any]) -> str:
    arguments = [*positional, *(f"{name}={value!r}" for name, value in named.items())]
    return f"{function}({', '.join(arguments)})"
