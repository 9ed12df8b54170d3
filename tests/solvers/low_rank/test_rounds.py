import numpy as np
import pytest
from low_rank_networks import Network, fit
from populations import Population, calcium, distance, noisy_runs
from problems import train

from cornn_lightning import CORNN
from cornn_lightning.datamodules import RecordingDataModule
from cornn_lightning.solvers.low_rank import occupancy
from cornn_lightning.solvers.low_rank.rounds import NEGLIGIBLE

pytestmark = pytest.mark.filterwarnings("ignore")
RUN = Network(16).run(500)
KINDS = {
    "counts": (RUN.counts, {}),
    "traces": (RUN.traces, {"alpha": "auto"}),
    "calcium": (calcium(RUN.counts, 5), {"measurement": "calcium", "indicator_decay": 5}),
}


@pytest.mark.parametrize("kind", KINDS)
def test_the_bound_never_falls_and_ends_just_below_the_likelihood_of_the_fitted_parameters(kind):
    activity, arguments = KINDS[kind]
    train(model := CORNN(16, rank=2, tol=0, **arguments), RecordingDataModule(activity, validation=0), 20)
    bounds = -np.array([logged["solver/objective"] for logged in model.logged_iterations])
    assert np.diff(bounds).min() > -NEGLIGIBLE and (np.diff(bounds[:10]) > 0).all()
    # The bound pays for the parameters too: a few nats for each of about 150, over 8000 samples.
    assert 0 < model.infer(activity).log_likelihood / activity.size - bounds[-1] < 0.06


def distances(run, monkeypatch, error=0.0):
    """From noisy runs to the true rates, without the tilt and with it. ``error`` is added to the fitted flow."""
    match, found = occupancy.match, []

    def after_an_error(parts, *rest):
        parts.network.latent_bias.add_(error)
        return match(parts, *rest)

    with monkeypatch.context() as patch:
        patch.setattr(occupancy, "match", after_an_error)
        for steps in (0, occupancy._MOST_STEPS):
            patch.setattr(occupancy, "_MOST_STEPS", steps)
            model = fit(run.counts, max_iter=15)
            runs = noisy_runs(model, model.smooth(run.counts), 40, 400)
            found.append(distance(np.concatenate(runs), run.rates))
    return found


def test_the_tilt_brings_back_runs_that_an_error_of_the_flow_carries_off(monkeypatch):
    plain, tilted = distances(Network(12, gain=0.8, noise=0.25).run(2000), monkeypatch, error=0.3)
    assert tilted < 0.5 * plain


def test_the_tilt_brings_runs_nearer_to_a_flow_that_the_units_cannot_draw(monkeypatch):
    plain, tilted = np.transpose(
        [distances(Population("cycle", 20, 2000, seed), monkeypatch) for seed in range(3)]
    )
    assert tilted.mean() < plain.mean() and (tilted < plain + 0.01).all()


def test_the_tilt_leaves_a_network_of_the_models_own_form_alone(monkeypatch):
    plain, tilted = distances(Network(12).run(2000), monkeypatch)
    assert plain < 0.05 and tilted == pytest.approx(plain, abs=0.01)
