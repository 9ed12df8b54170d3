"""Binned frames, and the trial fits that are spared."""

import numpy as np
import pytest
import torch

import cornn_lightning as cornn
from cornn_lightning.data.trials import Trials
from cornn_lightning.model import Measurement
from cornn_lightning.solvers.latent import start
from cornn_lightning.solvers.latent.table import Table
from tests import troubles

pytestmark = pytest.mark.filterwarnings("ignore::cornn_lightning.CORNNWarning")


def test_a_column_is_the_mean_of_the_frames_that_were_seen():
    trials = [np.random.default_rng(length).normal(size=(length, 2)) for length in (9, 7)]
    trials[0][4, 1] = np.nan
    table = Table(Trials.build(trials), Measurement(2, 0), torch.float64, bin=3)
    means = [np.nanmean(trial[first : first + 3], 0) for trial in trials for first in range(0, len(trial) - 2, 3)]
    np.testing.assert_allclose(table.recorded[:, table.columns[:5]].T, means)
    assert table.seen[0, table.columns].tolist() == [1, 1, 1, 1, 1, 0] and table.n_steps == 4
    middles = table.unbinned(table.recorded, table.frames[[1, 4, 7, 10, 13]])
    np.testing.assert_allclose(middles.T, means, atol=1e-6)


def test_bins_change_neither_the_weights_nor_the_constants(monkeypatch):
    bed, options = (
        troubles.bed("artefact", n=80, n_frames=2400),
        {"measurement": "gaussian", "dynamics": "rate", "tol": 0.01},
    )
    binned = cornn.fit(bed.activity, validation=0, verbose=False, **options)
    monkeypatch.setattr(start, "_LARGEST_BIN", 1)
    whole = cornn.fit(bed.activity, validation=0, verbose=False, **options)
    assert binned.solver._bin > whole.solver._bin
    assert troubles.r(binned.recurrent_weight, bed.weight) > troubles.r(whole.recurrent_weight, bed.weight) - 0.015
    for constant in (
        lambda model: model.alpha,
        lambda model: model.measurement.noise,
        lambda model: model.state_estimate.process_noise,
        lambda model: model.nuisance.artefact_loadings.norm(dim=1),
    ):
        assert float((constant(binned) / constant(whole)).median()) == pytest.approx(1, abs=0.2)


@pytest.mark.parametrize(("has", "tried"), [((), {"gaussian"}), (("indicators",), {"gaussian", "calcium"})])
@pytest.mark.usefixtures("unjudged")
def test_an_indicator_is_tried_only_where_the_steps_leave_room_for_one(has, tried):
    choices = cornn.fit(troubles.bed(*has, n=100, n_frames=3000).activity, verbose=False).metrics["choices"]
    assert set(choices["compared"]) == tried and choices["measurement"] == ("calcium" if has else "gaussian")


def test_hidden_input_is_not_taken_for_an_indicator_and_hides_no_coupling():
    bed = troubles.bed("common input", n=50, n_frames=2000, alpha=0.2, input_noise=0.5)
    metrics = cornn.fit(bed.activity, rank="full", verbose=False).metrics
    assert "calcium" in (choices := metrics["choices"])["compared"] and metrics["held_out"]["coupling_helps"]
    assert (choices["measurement"], choices["hidden_inputs"]) == ("gaussian", 3)


@pytest.mark.usefixtures("unjudged")
def test_traces_that_a_bias_skews_are_still_found_to_saturate():
    bed = troubles.bed(n=100, n_frames=3000, drive=np.random.default_rng(0).normal(-0.5, 1, 100))
    model = cornn.fit(bed.activity, verbose=False)
    # Rates that saturate fill the range of tanh, where those of a nearly linear fit have a deviation of a sixth.
    assert model.measurement.encode(model.smooth(bed.activity)).std(0).median() > 0.5
    assert troubles.r(model.recurrent_weight, bed.weight) > 0.78
