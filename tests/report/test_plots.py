import numpy as np
import pytest
import torch
from matplotlib.figure import Figure

from cornn_lightning import CORNN, InputError, report
from cornn_lightning.report import network_plots
from cornn_lightning.report.canvas import as_pixels


def with_weights(weight):
    model = CORNN(len(weight))
    model.network.linear.weight.data.copy_(torch.as_tensor(weight))
    return model


def test_traces_pair_each_frame_with_the_forecast_made_for_it():
    activity = np.random.default_rng(0).uniform(-1, 1, (40, 3))
    model = CORNN(3, alpha=0.5, dt=0.1)
    recorded, forecast = report.plot_traces(model, activity, horizon=2, neurons=[1]).axes[0].lines
    np.testing.assert_allclose(recorded.get_xdata(), 0.1 * np.arange(2, 40))
    # With no weights, a rate halves in each frame. Both lines are on one scale.
    expected = np.r_[activity[2:, 1], activity[:-2, 1] / 4]
    assert np.corrcoef(np.r_[recorded.get_ydata(), forecast.get_ydata()], expected)[0, 1] > 1 - 1e-9


def test_weights_are_grouped_by_region_with_sources_in_columns():
    weight = np.arange(9.0).reshape(3, 3)
    model = with_weights(weight)
    model.regions = ["V1", "$V2$", "V1"]
    ax = report.plot_weights(model).axes[0]
    np.testing.assert_array_equal(ax.images[0].get_array(), weight[np.ix_([0, 2, 1], [0, 2, 1])])
    assert [(tick.get_text(), tick.get_parse_math()) for tick in ax.get_xticklabels()] == [
        ("V1", False),
        ("$V2$", False),
    ]


def test_a_lone_weight_survives_in_a_large_network():
    weight = np.zeros((801, 801))
    weight[800, 10] = -3
    shown = report.plot_weights(with_weights(weight)).axes[0].images[0].get_array()
    assert len(shown) <= 400 and shown[-1, 3] == shown.sum() == -3


@pytest.mark.parametrize(("largest_full_spectrum", "count"), [(2500, 150), (100, 60)])
def test_eigenvalues_are_numpys(monkeypatch, largest_full_spectrum, count):
    monkeypatch.setattr(network_plots, "_LARGEST_FULL_SPECTRUM", largest_full_spectrum)
    weight = np.random.default_rng(0).standard_normal((150, 150))
    drawn = np.hypot(*report.plot_eigenvalues(with_weights(weight)).axes[0].lines[-1].get_data())
    np.testing.assert_allclose(np.sort(drawn), np.sort(np.abs(np.linalg.eigvals(weight)))[-count:], rtol=2e-3)


def test_plots_show_the_fits_own_numbers(fitted):
    held_out, solver = fitted.metrics["held_out"], fitted.metrics["solver"]
    for line in report.plot_horizons(fitted).axes[0].lines:
        assert line.get_ydata()[-1] == held_out["r2"][line.get_label().replace(" ", "_")]
    assert len(report.plot_convergence(fitted).axes[0].lines[0].get_xdata()) == solver["iterations"]
    assert sum(bar.get_height() for bar in report.plot_time_constants(fitted).axes[0].patches) == 10
    recovery, verdict = report.plot_overview(fitted, 2 * fitted.recurrent_weight).axes[2:]
    assert f"R² = {held_out['r2']['model']:.3f}" in verdict.texts[1].get_text()
    assert recovery.get_title("left") == "Weight recovery: r = 1.000, slope 0.50"


def test_a_plot_draws_on_the_axes_it_is_given(fitted):
    figure = Figure()
    ax = figure.subfigures(1, 2)[0].subplots()
    assert report.plot_weights(fitted, ax) is figure and len(ax.images) == 1


@pytest.mark.parametrize("plot", [report.plot_traces, report.plot_horizons, report.plot_convergence])
def test_a_plot_says_what_it_lacks(plot):
    with pytest.raises(InputError, match=r"needs model\.metrics"):
        plot(CORNN(3))


@pytest.mark.filterwarnings("ignore::cornn_lightning.CORNNWarning")
@pytest.mark.parametrize("name", ["traces", "trajectories", "flow", "free_run", "generated", "recording"])
def test_a_default_device_changes_no_plot(name, fitted, recording):
    def draw():
        return getattr(report, f"plot_{name}")(*[fitted] * (name != "recording"), recording)

    with torch.device("meta"):
        found = as_pixels(draw)
    np.testing.assert_array_equal(found, as_pixels(draw))
