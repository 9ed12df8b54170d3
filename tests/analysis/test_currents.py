import nulls
import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

import cornn_lightning as cornn
from cornn_lightning import InputError, Recording

INPUTS = torch.linspace(-2, 2, 40, dtype=torch.float64).reshape(20, 2)
REGIONS = list("ababbc")


@settings(max_examples=10)
@given(labels=st.lists(st.sampled_from(["V1", "V2", 7]), min_size=6, max_size=6))
def test_the_parts_sum_to_the_current_that_drives_the_network(random_model, labels):
    model, activity = random_model()
    currents = model.region_currents(activity, labels, INPUTS)
    whole = model.network.currents(model.measurement.encode(activity), model.measurement.encode_inputs(INPUTS))
    for target in currents.regions:
        parts = sum(currents[target, source] for source in currents.regions)
        expected = whole[:, [label == target for label in labels]]
        torch.testing.assert_close(parts + currents.external(target) + currents.bias(target), expected)
        torch.testing.assert_close(currents.total(target), expected)


def test_the_first_index_is_the_target(random_model):
    model, activity = random_model()
    model.network.linear.weight.data.zero_()[5, 0] = 2.0
    currents = model.region_currents(activity, np.array(REGIONS), INPUTS)
    source = 2 * model.measurement.encode(activity)[:, :1]
    torch.testing.assert_close(currents["c", "a"], source)
    expected = np.zeros((3, 3))
    expected[2, 0] = source.numpy().std()
    np.testing.assert_allclose(currents.strengths(), expected)


def test_currents_are_laid_out_as_the_activity(random_model):
    model, activity = random_model()
    activity[3, 1] = torch.nan
    flat = model.region_currents(Recording(activity, inputs=INPUTS, regions=REGIONS))["a", "b"]
    stacked = model.region_currents(activity.reshape(2, 10, 6), REGIONS, INPUTS.reshape(2, 10, 2))["a", "b"]
    listed = model.region_currents([activity[:7], activity[7:]], REGIONS, [INPUTS[:7], INPUTS[7:]])["a", "b"]
    assert flat.isfinite().all()
    torch.testing.assert_close(stacked, flat.reshape(2, 10, 2))
    torch.testing.assert_close(listed, [flat[:7], flat[7:]])


def test_bad_arguments_are_named(random_model):
    model, activity = random_model()
    for regions, inputs, message in [
        (None, INPUTS, "regions are not known"),
        (REGIONS[1:], INPUTS, "each of 6 neurons"),
        ([0, 0, np.nan, 1, 1, 1], INPUTS, "neuron 2 is NaN"),
        (REGIONS, None, "has 2 inputs"),
    ]:
        with pytest.raises(InputError, match=message):
            model.region_currents(activity, regions, inputs)
    with pytest.raises(KeyError, match="no region 'V4'"):
        model.region_currents(activity, REGIONS, INPUTS)["a", "V4"]


def test_fitted_currents_match_the_generators(targets, dynamics, told):
    assert (
        targets.region_currents(0, sizes=(20, 25, 30), dynamics=dynamics, told=told)["lowest_correlation"] >= 0.9
    )


@pytest.mark.filterwarnings("ignore::cornn_lightning.CORNNWarning")
def test_a_current_that_is_absent_is_not_significant_and_the_one_that_exists_is():
    absent, present = [], []
    for seed in range(5):
        activity, regions = nulls.two_regions(seed, n=40, n_steps=2000)
        model = cornn.fit(activity, measurement="exact", alpha=0.1, normalize=False, dynamics="rate", validation=0)
        p = model.region_currents(activity, regions).summary().set_index(["target", "source"]).p
        absent.append(p["A", "B"])
        present.append(p["B", "A"])
    assert sum(p <= 0.05 for p in absent) <= 1 and max(present) <= 0.05


@pytest.mark.filterwarnings("ignore::cornn_lightning.CORNNWarning")
def test_a_current_is_tested_in_few_frames_and_in_one_region(random_model):
    model, activity = random_model()
    for regions in (REGIONS, ["all"] * 6):
        assert model.region_currents(activity, regions, INPUTS).summary().p.between(0, 1).all()


@pytest.mark.filterwarnings("ignore::cornn_lightning.CORNNWarning")
def test_macaque_v1_and_v2(recordings):
    path = recordings / "macaque_v1_v2" / "sample_data.mat"
    recording = cornn.read(path, key=["X", "Y_V1", "Y_V2"], regions=["V1", "V1", "V2"], trial_length=10)
    model = cornn.fit(recording, measurement="gaussian", dynamics="rate", validation=0, verbose=False, max_iter=1)
    currents = model.region_currents(recording.activity)
    assert currents["V2", "V1"].shape == (4000, 31)
    assert (currents.strengths() > 0).all()
