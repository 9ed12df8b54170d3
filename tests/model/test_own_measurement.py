import runpy
from pathlib import Path

import pytest
import torch

import cornn_lightning as cornn
from cornn_lightning.model.sensors import SENSORS

EXAMPLE = Path(__file__).parents[2] / "examples" / "own_measurement.py"


@pytest.mark.filterwarnings("ignore")
def test_one_subclass_is_a_new_kind_of_measurement():
    names = runpy.run_path(str(EXAMPLE))
    model, recorded, found = names["model"], names["fluorescence"], names["found"]
    assert found["saturating"] > max(found["calcium"] + 0.1, 0.8)
    with torch.inference_mode():
        assert (model.smooth(recorded[:4]) - recorded[:4]).std() < 0.035
        assert (model.forecast(recorded[:4], 1)[:, 10:-1] - recorded[:4, 11:]).std() < 0.05
    model.save("model.ckpt")
    torch.testing.assert_close(cornn.load("model.ckpt").forecast(recorded), model.forecast(recorded))
    del SENSORS["saturating"]
    with pytest.raises(cornn.InputError, match="import the file that defines its class"):
        cornn.load("model.ckpt")
