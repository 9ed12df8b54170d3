"""Pictures of a fitted model, and the page that holds them.

Each plot returns a matplotlib ``Figure``, and draws on ``ax`` if one is given. None uses pyplot.
"""

from cornn_lightning.report.dynamics_plots import plot_currents, plot_fixed_points, plot_free_run
from cornn_lightning.report.evidence_plots import plot_null, plot_r2_by_neuron
from cornn_lightning.report.fit_plots import plot_convergence, plot_horizons, plot_traces
from cornn_lightning.report.network_plots import (
    plot_eigenvalues,
    plot_time_constants,
    plot_weight_recovery,
    plot_weights,
)
from cornn_lightning.report.overview import plot_overview
from cornn_lightning.report.page import write_report
from cornn_lightning.report.parts_plots import plot_decomposition, plot_hidden_inputs
from cornn_lightning.report.population_plots import (
    plot_flow,
    plot_generated,
    plot_trajectories,
    plot_trial_averages,
)
from cornn_lightning.report.recording_plots import plot_recording
from cornn_lightning.report.response_plots import plot_responses

__all__ = [
    "plot_convergence",
    "plot_currents",
    "plot_decomposition",
    "plot_eigenvalues",
    "plot_fixed_points",
    "plot_flow",
    "plot_free_run",
    "plot_generated",
    "plot_hidden_inputs",
    "plot_horizons",
    "plot_null",
    "plot_overview",
    "plot_r2_by_neuron",
    "plot_recording",
    "plot_responses",
    "plot_time_constants",
    "plot_traces",
    "plot_trajectories",
    "plot_trial_averages",
    "plot_weight_recovery",
    "plot_weights",
    "write_report",
]
