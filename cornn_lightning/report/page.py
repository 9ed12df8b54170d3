"""The report: one HTML page that needs no other file, no network and no script."""

import base64
import os
from functools import partial
from pathlib import Path
from typing import Any

import cornn_lightning
from cornn_lightning.analysis.evidence import warn_if_light_is_missing
from cornn_lightning.atomic import atomic_path
from cornn_lightning.data.screening import as_fitted, was_screened
from cornn_lightning.model import DynamicalModel
from cornn_lightning.optim.precision import own_precision
from cornn_lightning.report import findings
from cornn_lightning.report.canvas import Draw, as_svg
from cornn_lightning.report.evidence_plots import plot_null, plot_r2_by_neuron
from cornn_lightning.report.fit_plots import plot_convergence, plot_horizons, plot_traces
from cornn_lightning.report.network_plots import (
    plot_eigenvalues,
    plot_time_constants,
    plot_weight_recovery,
    plot_weights,
)
from cornn_lightning.report.recipe import python_recipe
from cornn_lightning.report.recording_plots import plot_recording
from cornn_lightning.report.wording import LOW_RANK_WEIGHTS, counted, in_unit, judge, p_in_words


@own_precision()
def write_report(
    model: DynamicalModel,
    path: str | os.PathLike[str],
    *,
    activity: Any = None,
    inputs: Any = None,
    stimulation: Any = None,
    conditions: Any = None,
    behaviour: Any = None,
    true_weight: Any = None,
    title: str | None = None,
    connections: Any = None,
    figures: str | os.PathLike[str] | None = None,
) -> Path:
    """Write a page that says whether the model is any good, and shows it. A file at ``path`` is replaced.

    Args:
        model: From ``fit``, a ``Trainer`` or ``load``. Only ``fit`` leaves held-out scores, so only its models
            get a verdict.
        path: The HTML file.
        activity: The recording, for trajectories, attractors, runs and currents between regions.
        inputs: Those that go with ``activity``.
        stimulation: What was delivered during ``activity``, as for ``fit``.
        conditions: Likewise.
        behaviour: Likewise.
        true_weight: The true recurrent weights, if known.
        title: By default, the name of the recording's file.
        connections: The table from ``model.connections``, whose first rows are shown at full rank.
        figures: A folder in which each picture is also written, as SVG.
    """
    from jinja2 import Environment, PackageLoader, StrictUndefined

    metrics, data = model.metrics, model.metrics.get("data", {})
    environment = Environment(
        loader=PackageLoader(__package__, ""), autoescape=True, undefined=StrictUndefined, trim_blocks=True
    )
    environment.filters.update(number=_number, counted=counted, in_unit=in_unit, p_in_words=p_in_words)
    reasons = {entry["index"]: entry["reason"] for entry in data.get("set_aside", ())}
    inactive = (~model.measurement.active).nonzero().flatten().tolist()
    given = None if activity is None else model.trials_of(activity, inputs, stimulation, least_frames=2)
    given = given and given.labelled(conditions, behaviour)
    drawings, cautions = _pictures(model, given, true_weight), dict[str, list[str]]()
    found = data.get("findings")
    if given is not None:
        if lacks_light := warn_if_light_is_missing(model, given):
            cautions["free_run"] = [lacks_light]
        trials, flaws = as_fitted(given, metrics)
        more, noted = findings.analysed(model, trials)
        cautions |= noted
        drawings |= more | {"recording": partial(plot_recording, given, flaws)}
        found = found or [flaw.as_dict() for flaw in flaws]
    pictures = {name: as_svg(draw) for name, draw in drawings.items()}
    page = environment.get_template("page.html").render(
        title=title or Path(data.get("source") or "").name or "Fitted network",
        model=model,
        metrics=metrics,
        data=data,
        held_out=metrics.get("held_out"),
        traces_are_held_out=bool(model.held_out_traces),
        verdict=judge(metrics.get("held_out"), metrics),
        pictures={name: base64.b64encode(svg).decode() for name, svg in pictures.items()},
        cautions=cautions,
        found=found if was_screened(metrics) else None,
        too_large=activity is not None and model.n_neurons > findings.MOST_NEURONS,
        connections=connections if model.rank is None else None,
        low_rank_weights=LOW_RANK_WEIGHTS,
        set_aside=[(at, model.neuron_ids[at], reasons.get(at, "constant or empty")) for at in inactive],
        recipe=python_recipe(model),
        version=metrics.get("version", cornn_lightning.__version__),
    )
    for name, svg in pictures.items() if figures is not None else ():
        with atomic_path(Path(figures or "", f"{name}.svg")) as scratch:
            scratch.write_bytes(svg)
    with atomic_path(path) as scratch:
        scratch.write_text(page, encoding="utf-8", errors="replace")
    return Path(path)


def _pictures(model: DynamicalModel, activity: Any, true_weight: Any) -> dict[str, Draw]:
    """Every picture that there is something to draw for."""
    pictures: dict[str, Draw] = {}
    if model.metrics.get("held_out"):
        pictures["horizons"] = partial(plot_horizons, model)
        if "null" in model.metrics["held_out"]:
            pictures |= {"null": partial(plot_null, model), "r2_by_neuron": partial(plot_r2_by_neuron, model)}
    if model.held_out_traces and model.metrics.get("held_out"):
        pictures["traces"] = partial(plot_traces, model)
    elif activity is not None:
        horizon = model.metrics.get("settings", {}).get("horizon", 10)
        pictures["traces"] = partial(plot_traces, model, activity, horizon=horizon)
    if true_weight is not None:
        pictures["recovery"] = partial(plot_weight_recovery, model, true_weight)
    if model.metrics.get("solver"):
        pictures["convergence"] = partial(plot_convergence, model)
    always = {"weights": plot_weights, "eigenvalues": plot_eigenvalues}
    if model.rank is None:  # else all neurons have the same
        always["time_constants"] = plot_time_constants
    return pictures | {name: partial(plot, model) for name, plot in always.items()}


def _number(value: float | None, form: str = "z.3f") -> str:
    return "not finite" if value is None else format(value, form)
