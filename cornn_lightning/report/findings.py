"""The analyses that a report shows, with what they warned of."""

import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

from cornn_lightning.analysis import attractors, decompose, region_currents, responses
from cornn_lightning.data.trials import Trials
from cornn_lightning.errors import ConvergenceWarning, CORNNWarning
from cornn_lightning.model import DynamicalModel
from cornn_lightning.report.canvas import Draw
from cornn_lightning.report.dynamics_plots import plot_currents, plot_free_run
from cornn_lightning.report.parts_plots import parts_cancel, plot_decomposition, plot_hidden_inputs
from cornn_lightning.report.population_plots import (
    plot_flow,
    plot_generated,
    plot_trajectories,
    plot_trial_averages,
)
from cornn_lightning.report.response_plots import plot_responses

MOST_NEURONS = 1500
"""Above this, attractors and currents would take longer than the fit."""
_RUN_WORK = 2**20  # products in one step of all the runs that look for attractors


def analysed(model: DynamicalModel, trials: Trials) -> tuple[dict[str, Draw], dict[str, list[str]]]:
    """The pictures that need the recording, and the warnings that belong under each."""
    pictures: dict[str, Draw] = {"free_run": partial(plot_free_run, model, trials)}
    cautions: dict[str, list[str]] = {}
    pictures["trajectories"] = partial(plot_trajectories, model, trials)
    knows_conditions = set(trials.labels or ()) <= set(model.conditions)
    if len(model.noise.private) and (knows_conditions or not model.conditions):
        pictures["generated"] = partial(plot_generated, model, trials)
    if trials.labels and knows_conditions:
        pictures["trial_averages"] = partial(plot_trial_averages, model, trials)
    if model.n_neurons > MOST_NEURONS:
        return pictures, cautions

    def noting(name: str, analysis: Callable[[], Any]) -> Any:
        with warnings.catch_warnings(record=True, action="always", category=CORNNWarning) as caught:
            result = analysis()
        # The captions say that the searches are brief.
        ours = [each for each in caught if issubclass(each.category, CORNNWarning)]
        cautions[name] = [str(each.message) for each in ours if not issubclass(each.category, ConvergenceWarning)]
        return result

    some = trials.head(2**24 // model.n_neurons)  # at most this many values
    if (nuisance := model.nuisance).has_terms or model.has_drift:
        parts = decompose(model, trials.head(2**19 // model.n_neurons))
        if model.has_drift or len(nuisance.artefact_times):
            pictures["decomposition"] = partial(plot_decomposition, model, parts)
            if parts_cancel(parts):
                cautions["decomposition"] = [
                    "In some traces these parts cancel each other, so do not trust the split."
                ]
        if len(nuisance.hidden_times):
            pictures["hidden_inputs"] = partial(plot_hidden_inputs, model, parts)
    typical = model.measurement.input_center if model.n_inputs else None
    n_starts = min(max(_RUN_WORK // (model.n_neurons * (model.rank or model.n_neurons)), 16), 128)
    found = noting("flow", partial(attractors, model, trials, typical, n_starts=n_starts, n_steps=1200))
    pictures["flow"] = partial(plot_flow, model, trials, found, inputs=typical)
    if model.stimulated.any():
        light = some.sample(5000).stimulation
        usual = float(light[light != 0].median()) if light is not None and light.any() else 1.0
        matrix = noting(
            "responses",
            partial(responses, model, some, strength=usual, n_states=30 if model.n_neurons < 500 else 4),
        )
        pictures["responses"] = partial(plot_responses, model, matrix)
    # The picture of the currents is a test of wiring, which a low rank cannot give.
    if model.rank is None and some is trials and 1 < len(set(model.regions or ())) <= model.n_neurons / 2:
        summary = noting("currents", partial(region_currents, model, trials, model.regions)).summary()
        pictures["currents"] = partial(plot_currents, summary)
    return pictures, cautions
