"""The rule that chooses the model, and what may not change its answer."""

from types import SimpleNamespace

import numpy as np
import pytest
from experiments import off_diagonal_r
from forecast_score import RECORDINGS
from populations import Population, calcium
from scipy.stats import zscore
from troubles import bed

import cornn_lightning as cornn
from cornn_lightning import memory
from cornn_lightning.datamodules import ChaoticDataModule, RecordingDataModule
from cornn_lightning.errors import TooLargeError
from cornn_lightning.fitting import selection
from cornn_lightning.fitting.job import TrialFit
from cornn_lightning.fitting.trainer import quiet_trainer

pytestmark = pytest.mark.filterwarnings("ignore::cornn_lightning.CORNNWarning")


def scored(error, rank=None, measurement="gaussian", dynamics="rate", gated=False):
    return TrialFit(
        {"measurement": measurement, "rank": rank},
        SimpleNamespace(rank=rank, dynamics=dynamics, is_gated=gated),
        error,
    )


@pytest.mark.parametrize(
    ("plain", "rich"),
    [
        ({}, {"dynamics": "current"}),
        ({}, {"measurement": "calcium"}),
        ({"measurement": "exact", "dynamics": "current"}, {}),
        ({"measurement": "calcium", "rank": 8}, {}),
        ({"rank": 2}, {"rank": 4}),
        ({"rank": 2}, {"rank": 2, "gated": True}),
    ],
)
@pytest.mark.parametrize("error", [0.01, 0.5, 0.99])
def test_the_plainer_wins_a_tie_whichever_is_tried_first(plain, rich, error):
    for share, rich_wins in ((1.0, False), (0.9995, False), (0.9, True)):
        first, second = scored(error, **plain), scored(share * error, **rich)
        assert selection.is_better(second, first) == rich_wins != selection.is_better(first, second)


def test_a_further_latent_needs_less_gain_than_full_rank():
    assert selection.is_better(scored(0.498, 4), scored(0.5, 2))
    assert not selection.is_better(scored(0.498), scored(0.5, 2))


def test_of_two_that_do_worse_than_the_mean_the_plainer_wins():
    assert selection.is_better(scored(1.2, 1), scored(1.01))


@pytest.mark.usefixtures("unjudged")
def test_leaky_currents_do_not_stand_in_for_an_indicator():
    data = ChaoticDataModule(30, 99, n_trials=10, input_noise=0.1, measurement="calcium", seed=101)
    model = cornn.fit(data.activity, rank="full", verbose=False)
    assert (model.metrics["choices"]["measurement"], model.dynamics) == ("calcium", "rate")
    assert off_diagonal_r(model.recurrent_weight, data.true_weight) > 0.8


@pytest.mark.usefixtures("unjudged")
def test_a_flow_behind_an_indicator_gets_a_low_rank_though_full_rank_forecasts_as_well():
    model = cornn.fit(calcium(Population("wells", 30, 4000).counts), max_iter=8, verbose=False)
    scores = model.metrics["choices"]["ranks"]
    assert model.rank in (2, 4) and scores["2"] == pytest.approx(scores["full"], abs=0.02)


@pytest.mark.usefixtures("unjudged")
def test_a_small_network_keeps_full_rank_where_the_most_latents_only_match_it():
    rates = np.exp(0.8 * zscore(bed(n=20, n_frames=1500, seed=3).activity))
    model = cornn.fit(np.random.default_rng(0).poisson(2 * rates), max_iter=15, verbose=False)
    scores = model.metrics["choices"]["ranks"]
    assert model.rank is None and scores["8"] == pytest.approx(scores["full"], abs=0.005)


def test_a_real_worm_keeps_its_weights_and_verdict_without_its_last_frames():
    path = RECORDINGS / "named_worms" / "dag_2022-07-26-31.npz"
    if not path.is_file():
        pytest.skip("the real recordings are not in ../shared/recordings")
    activity = np.load(path)["activity"][:, :50]
    model, twin = (cornn.fit(part, verbose=False) for part in (activity, activity[:-8]))
    assert off_diagonal_r(twin.recurrent_weight, model.recurrent_weight) > 0.95
    assert twin.metrics["held_out"]["coupling_helps"] == model.metrics["held_out"]["coupling_helps"]


@pytest.mark.usefixtures("unjudged")
def test_neither_the_order_of_trials_nor_the_last_frames_change_the_fit():
    trials = list(Population("cycle", 16, 2000).counts.reshape(40, 50, 16))
    model, *twins = (
        cornn.fit(each, verbose=False) for each in (trials, trials[::-1], [*trials[:-1], trials[-1][:30]])
    )
    for twin in twins:
        assert twin.rank == model.rank == 2
        assert off_diagonal_r(twin.recurrent_weight, model.recurrent_weight) > 0.95
        assert twin.metrics["choices"]["ranks"]["2"] == pytest.approx(model.metrics["choices"]["ranks"]["2"], 0.01)


def test_full_rank_is_left_out_by_the_shape_and_not_by_free_memory(monkeypatch):
    counts = np.random.default_rng(0).poisson(1, (3000, 12))
    monkeypatch.setattr(memory.psutil, "virtual_memory", lambda: SimpleNamespace(available=1.5e6))
    with pytest.raises(TooLargeError, match="low rank"):
        cornn.fit(counts, max_iter=2, verbose=False)
    monkeypatch.setattr(selection, "_MOST_JOINT", 11)
    with pytest.warns(cornn.CORNNWarning, match="Full rank is not tried on over 11 neurons"):
        assert cornn.fit(counts, max_iter=2, verbose=False).rank is not None


@pytest.mark.usefixtures("short_descents")
@pytest.mark.parametrize("n_neurons", [20, 500])
def test_the_shortcuts_of_a_large_filtered_fit_are_told(n_neurons, capsys):
    activity = np.random.default_rng(0).normal(size=(300, n_neurons)).cumsum(0)
    model = cornn.fit(activity, measurement="filtered", dynamics="rate")
    assert cornn.CORNN(n_neurons, measurement="filtered").solver.settings.tol == 3e-3
    shortcuts, printed = " ".join(model.metrics["choices"]["shortcuts"]), capsys.readouterr().out
    for words in ("before the held-out frames were added", "tol=0.1"):
        assert (words in shortcuts) == (words in printed) == (n_neurons == 500)


@pytest.mark.usefixtures("unjudged")
@pytest.mark.parametrize(("n_spikes", "is_tried"), [(700, False), (1100, True)])
def test_full_rank_is_tried_only_with_more_spikes_than_weights(n_spikes, is_tried):
    counts = np.random.default_rng(0).poisson(n_spikes / (400 * 30), (500, 30))  # 400 frames are for training
    assert ("full" in cornn.fit(counts, max_iter=1, verbose=False).metrics["choices"]["ranks"]) == is_tried


def test_a_higher_rank_goes_on_from_the_fit_of_a_lower_one():
    counts = Population("cycle", 30, 1000).counts

    def fitted(rank, n_rounds, start=None):
        model = cornn.CORNN(30, rank=rank, alpha="auto", measurement="poisson", tol=0)
        if start is not None:
            model.solver.warm_start(start)
        quiet_trainer(n_rounds).fit(model, RecordingDataModule(counts, validation=0))
        return model

    lower = fitted(2, 8)
    warm, cold = (fitted(4, 2, start).last_iteration["solver/objective"] for start in (lower, None))
    assert warm < cold


@pytest.mark.usefixtures("unjudged")
def test_the_order_of_trials_does_not_move_a_low_rank_of_many_neurons():
    trials = Population("cycle", 120, 1200).counts.reshape(20, 60, 120)
    first, second = (
        cornn.fit(each, rank=2, validation=0, max_iter=6, verbose=False).recurrent_weight
        for each in (trials, trials[::-1].copy())
    )
    assert off_diagonal_r(first, second) > 0.999
