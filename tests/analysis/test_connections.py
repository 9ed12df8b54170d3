import ground_truth
import nulls
import numpy as np
import pandas as pd
import pytest
import torch
from problems import train
from scipy import stats
from scipy.ndimage import gaussian_filter1d
from scipy.signal import lfilter
from sklearn.linear_model import LinearRegression

import cornn_lightning as cornn
from cornn_lightning import CORNN, CORNNWarning
from cornn_lightning.datamodules import ChaoticDataModule, RecordingDataModule
from cornn_lightning.report.spreadsheet import write_table

pytestmark = pytest.mark.filterwarnings("ignore::cornn_lightning.CORNNWarning")
KNOWN = {"alpha": 0.1, "normalize": False, "dynamics": "rate", "validation": 0}


@pytest.fixture(scope="module")
def sparse():
    data = nulls.sparse_network(0, n=50, n_steps=4000)
    return data, cornn.fit(data.activity, **KNOWN)


@pytest.mark.filterwarnings("error")
def test_intervals_cover_and_discoveries_are_true(sparse):
    data, model = sparse
    table = model.connections(data.activity)
    covered, false, found = nulls.table_scores(table, data.true_weight)
    assert 0.9 < covered < 0.99 and false < 0.08 and found > 0.5 and len(table) == 50 * 49
    assert list(table) == ["source", "target", "weight", "standard_error", "z", "p", "q", "same_frame"]
    assert "among the recorded neurons" in table.attrs["caution"] and not table.attrs["withheld"]
    np.testing.assert_allclose(table.p, 2 * stats.norm.sf(abs(table.weight / table.standard_error)), atol=1e-12)
    np.testing.assert_allclose(table.q, stats.false_discovery_control(table.p), atol=1e-12)


def test_errors_allow_for_noise_that_is_correlated_in_time():
    """Against the spread over recordings of one network, which no formula enters."""
    weight = 0.3 * ChaoticDataModule(8).true_weight / 3
    data = ChaoticDataModule(
        8, 3000, n_trials=12, weight=weight, input_noise=0.3, input_noise_kind="correlated", conversion_noise=0.05
    )
    tables = [
        cornn.fit(rates, loss="l2", l2=1e-6, **KNOWN).connections(rates).sort_values(["target", "source"])
        for rates in data.activity
    ]
    spread = np.std([table.weight for table in tables], 0, ddof=1)
    assert 0.7 < np.median(np.mean([table.standard_error for table in tables], 0) / spread) < 1.5


@pytest.mark.parametrize(
    "options",
    [
        {"measurement": "gaussian"},
        {"measurement": "calcium", "dynamics": "current"},
        {"measurement": "filtered", "stride": 2},
        {"solver": "newton"},
        {"dynamics": "current", "loss": "l2"},
    ],
)
def test_every_kind_of_model_has_a_table_and_says_where_it_is_doubtful(options):
    data = ChaoticDataModule(
        10, 60, n_trials=12, n_inputs=1, input_noise=0.3, measurement="gaussian", measurement_noise=0.02
    )
    activity = data.activity.clone()
    activity[..., 2] = 0.5
    model = CORNN(10, 1, bias=True, normalize=True, **options)
    model.neuron_ids = list("abcdefghij")
    train(model, RecordingDataModule(activity, data.inputs, validation=0), 4)
    with pytest.warns(CORNNWarning, match="There is no p or q, since"):
        table = model.connections(activity, data.inputs)
    assert (
        set(table.source) == set("abdefghij") and (table.standard_error > 0).all() and np.isfinite(table.z).all()
    )
    assert table.p.isna().all() and table.q.isna().all() and table.attrs["withheld"] in table.attrs["caution"]
    assert table.set_index(["target", "source"]).weight["a", "b"] == model.recurrent_weight[0, 1]


def test_input_from_unrecorded_neurons_withholds_p_and_q(sparse):
    activity = sparse[0].activity[..., :35]
    with pytest.warns(CORNNWarning, match="input that was not recorded"):
        assert cornn.fit(activity, measurement="exact", **KNOWN).connections(activity).q.isna().all()


def test_same_frame_is_the_correlation_of_a_regressions_residuals():
    rng = np.random.default_rng(0)
    kicks = rng.normal(size=(2000, 6))
    kicks[:, 4] += kicks[:, 1]
    activity = 50 + lfilter([1], [1, -0.7], kicks, axis=0) * rng.uniform(1, 9, 6)
    table = cornn.fit(activity, measurement="filtered", validation=0).connections(activity)
    residuals = activity[1:] - LinearRegression().fit(activity[:-1], activity[1:]).predict(activity[:-1])
    np.testing.assert_allclose(table.same_frame, np.corrcoef(residuals.T)[table.target, table.source], atol=0.01)
    assert set(table.loc[table.same_frame.idxmax(), ["source", "target"]]) == {1, 4}


def test_expected_r_is_the_true_r_and_more_frames_bring_it_to_the_goal():
    def fitted(n_steps):
        data = ChaoticDataModule(60, n_steps, g=0.9, input_noise=0.1)
        model = cornn.fit(data.activity, measurement="exact", **KNOWN)
        return model, data, np.corrcoef(model.recurrent_weight.ravel(), data.true_weight.ravel())[0, 1]

    model, data, true = fitted(1200)
    quick = model.metrics["weights"]
    assert quick["expected_r"] == pytest.approx(true, abs=0.08) and true < 0.7
    assert quick["halves"] is None and not quick["refitted"]
    assert cornn.reliability(model, data.activity) == model.metrics["weights"]["halves"]
    assert model.metrics["weights"]["expected_r"] == pytest.approx(true, abs=0.08)
    assert fitted(1200 + quick["more_frames"])[2] == pytest.approx(0.8, abs=0.06)


def test_there_is_no_expected_r_behind_noise_or_with_unrecorded_neurons(sparse):
    rates, noisy = sparse[0].activity, nulls.network(0, 20, 600).activity
    assert sparse[1].metrics["weights"]["expected_r"] > 0.8
    for activity, measurement in ((rates[..., :25], "exact"), (noisy, "exact"), (noisy, "gaussian")):
        model = cornn.fit(activity, measurement=measurement, dynamics="rate", validation=0)
        assert model.metrics["weights"]["expected_r"] is None and model.solver.linearization is None
    assert cornn.reliability(model, noisy) == model.metrics["weights"]["halves"]
    assert model.metrics["weights"]["expected_r"] is None


def test_errors_that_last_do_not_repeat():
    """Smooth traces without connections, whose steps are far from the white noise that the model expects."""
    activity = gaussian_filter1d(np.random.default_rng(0).normal(size=(1500, 20)), 6, axis=0)
    none = {"drift": False, "artefacts": False, "hidden_inputs": False}
    model = cornn.fit(activity, measurement="gaussian", dynamics="rate", validation=0, max_iter=10, **none)
    assert cornn.reliability(model, activity) < 0.25


def test_z_ranks_known_wiring_as_well_as_the_weights(known_wiring):
    trials, truth = ground_truth.load("netsim3")
    table = cornn.fit(trials, validation=0, measurement="filtered").connections(trials)
    by_weight, by_z = (
        ground_truth.auc(table.pivot(index="target", columns="source", values=name).fillna(0), truth)
        for name in ("weight", "z")
    )
    assert by_z >= by_weight > 0.9


def test_reliability_tells_a_network_from_noise(sparse):
    data, model = sparse
    noise = np.random.default_rng(0).normal(size=(1000, 30))
    assert cornn.reliability(model, data.activity) > 0.7 and model.metrics["reliability"] > 0.7
    assert abs(cornn.reliability(cornn.fit(noise, validation=0, measurement="filtered"), noise)) < 0.15


def test_the_halves_of_a_noisy_recording_are_fitted_as_well_as_fit_would():
    activity = nulls.network(0, 40, 3000, input_noise=0.5).activity[0]
    options = {"measurement": "gaussian", "dynamics": "rate", "validation": 0}
    model, first, second = (cornn.fit(part, **options) for part in (activity, activity[:1500], activity[1500:]))
    apart = np.corrcoef(first.effective_weight.ravel(), second.effective_weight.ravel())[0, 1]
    assert cornn.reliability(model, activity) == pytest.approx(apart, abs=0.1) and apart > 0.4


def test_a_comparison_finds_the_connection_that_changed(sparse):
    data, model = sparse
    weight = data.true_weight.clone()
    weight[3, 8] += 1.5
    changed = ChaoticDataModule(50, 4000, weight=weight, input_noise=0.3, seed=1)
    table = cornn.compare(model, data.activity, changed.activity)
    assert (table.target[0], table.source[0]) == (3, 8) and table.difference[0] == pytest.approx(1.5, abs=0.4)
    assert (table.q < 0.05).sum() <= 3


def test_a_comparison_of_an_unchanged_network_finds_nothing(sparse):
    data, model = sparse
    assert cornn.compare(model, data.activity[:, :2000], data.activity[:, 2000:]).q.min() > 0.05
    noisy = nulls.network(0, 10, 600).activity[0]
    with pytest.warns(CORNNWarning, match="no p or q"):
        table = cornn.compare(cornn.fit(noisy, measurement="filtered", validation=0), noisy[:300], noisy[300:])
    assert table.q.isna().all() and np.isfinite(table.z).all()


def test_analyses_of_a_rejected_model_warn():
    noise = np.random.default_rng(0).normal(size=(600, 6))
    model = cornn.fit(noise, measurement="filtered")
    for analysis in (
        lambda: model.connections(noise),
        lambda: model.fixed_points(noise),
        lambda: model.jacobian(noise[0]),
        lambda: model.region_currents(noise, list("aaabbb")),
        lambda: model.intervene(noise[0], [], 3),
        lambda: model.choose_stimulation(noise[0], noise[1], 1),
    ):
        with pytest.warns(CORNNWarning, match="no coupling between the neurons was found"):
            analysis()
    with pytest.warns(CORNNWarning, match="only fixed point is at about the mean"):
        model.fixed_points(noise)


def test_a_stimulus_that_does_not_help_is_not_offered():
    model, rest = CORNN(4), torch.zeros(4)
    with pytest.warns(CORNNWarning, match="No stimulus was found that helps"):
        stimulus = model.choose_stimulation(rest, rest - 0.5, k=2)
    assert not stimulus.neurons and stimulus.distance == stimulus.distance_without
    assert torch.equal(model.intervene(rest, stimulus, 20), model.simulate(rest, 20))


def test_a_table_is_written_as_pandas_would_read_it_back():
    table = pd.DataFrame(
        {"source": ['a,"b"', "a%s"], "target": [1, 2], "weight": [1.2345678e-9, -3.0], "z": [1.23456, 0.0]}
    ).assign(standard_error=[np.inf, 2.0], p=np.nan, frames_together=[0, 12_345_678])
    write_table(table, "table.csv")
    pd.testing.assert_frame_equal(pd.read_csv("table.csv", encoding="utf-8-sig"), table, rtol=5e-4, atol=0)


def test_names_stay_text_in_a_spreadsheet():
    risky = [
        "=1+1",
        "+a",
        "-a",
        "@a",
        "\t=a",
        "007",
        "1.10",
        "3/4",
        "MARCH1",
        "Sept 2",
        "TRUE",
        "1e5",
        "2-Mar",
        "9" * 16,
    ]
    plain = ["AVAL", "V1/3", "marker", "神経", 7, "0", "12", "3a", "_x", "Sept2_left"]
    write_table(pd.DataFrame({"source": [*risky, *plain, "a;=b"], "target": "x", "weight": -1.5}), "table.csv")
    written = pd.read_csv("table.csv", dtype={"source": str}, encoding="utf-8-sig")
    assert list(written.source) == [f"'{name}".replace("\t", " ") for name in risky] + [*map(str, plain), "a;'=b"]
    assert (written.weight == -1.5).all()


def test_q_holds_in_small_networks_that_often_saturate():
    discoveries, scores = [], []
    for seed in (10, 11, 12):
        rng = np.random.default_rng(seed)
        weight = rng.normal(size=(24, 24)) * (rng.random((24, 24)) < 0.35) * (1 - np.eye(24))
        rates = ChaoticDataModule(24, 90, n_trials=10, input_noise=0.1, weight=weight, seed=seed).activity
        table = cornn.fit(rates, normalize=False, verbose=False).connections(rates)
        is_absent = weight[table.target, table.source] == 0
        discoveries += list(is_absent[table.q < 0.05])
        scores += list(table.z[is_absent])
    assert len(discoveries) > 400 and np.mean(discoveries) < 0.06 and 0.85 < np.std(scores) < 1.12
