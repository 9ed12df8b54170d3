import forecast_score as scoring
import numpy as np
import pytest
from problems import train

from cornn_lightning import CORNN, InputError
from cornn_lightning.analysis import as_model
from cornn_lightning.datamodules import ChaoticDataModule
from cornn_lightning.evaluation import evaluate

pytestmark = pytest.mark.filterwarnings("ignore::cornn_lightning.CORNNWarning")


@pytest.fixture(scope="module")
def data():
    return ChaoticDataModule(30, 200, n_trials=6, input_noise=0.3)


@pytest.mark.parametrize("source", ["the generator", "newton"])
def test_any_model_gets_the_independent_scores(data, source):
    model = as_model(data.generator) if source == "the generator" else CORNN(30, solver=source)
    if source == "newton":
        train(model, data, 5)
    training, held_out = list(data.activity.numpy()), list(data.simulation("test").rates.numpy())
    found = evaluate(model, held_out, training=training)
    forecasts = {"model": model.forecast, "persistence": np.copy, "uncoupled": scoring.uncoupled(training)}
    for name, forecast in forecasts.items():
        assert found["r2"][name] == pytest.approx(scoring.score(forecast, training, held_out), abs=1e-4)
    assert found["coupling_helps"]


def test_an_untrained_model_has_no_coupling_and_is_left_alone(data):
    model = as_model(data.generator)
    assert not evaluate(CORNN(30), data.activity)["coupling_helps"]
    assert evaluate(model, data.activity)["coupling_helps"] and model.recurrent_weight.any()


def test_other_neurons_are_refused(data):
    with pytest.raises(InputError, match="30 neurons and 0 inputs, but activity has 5"):
        evaluate(CORNN(30), data.activity[..., :5])
