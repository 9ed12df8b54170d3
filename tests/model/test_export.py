import numpy as np
import pytest
import torch
from problems import train

from cornn_lightning import CORNN
from cornn_lightning.datamodules import ChaoticDataModule, RecordingDataModule

pytestmark = pytest.mark.filterwarnings("ignore")


@pytest.fixture(scope="module", params=["rate", "current"])
def case(request):
    """A model in the user's units, with inputs and a silent neuron; and frames with their inputs."""
    data = ChaoticDataModule(8, 300, n_inputs=2, input_noise=0.3, dynamics=request.param)
    activity, inputs = (3 * data.activity[0] + 10).float(), data.simulation().inputs[0].float()
    activity[:, 2] = 7
    model = CORNN(8, 2, dynamics=request.param, bias=True, normalize=True)
    train(model, RecordingDataModule(activity, inputs), 4)
    return model, (activity[50:55], inputs[50:55])


def test_the_plain_module_is_a_copy_that_gives_the_next_frame(case):
    model, (activity, inputs) = case
    step = model.to_torch()
    torch.testing.assert_close(step(activity, inputs), model.simulate(activity, inputs=inputs[:, None])[:, 1])
    torch.testing.assert_close(step(activity), model(activity))
    step.weight.data.zero_()
    assert model.recurrent_weight.any() and not list(step.children())


def test_torch_exports_both(case):
    model, frames = case
    for module in (model, model.to_torch()):
        torch.testing.assert_close(torch.export.export(module, frames).module()(*frames), model(*frames))
    torch.testing.assert_close(torch.jit.script(model.to_torch())(*frames), model(*frames))


def test_onnx_gives_the_same(case):
    runtime, (model, frames) = pytest.importorskip("onnxruntime"), case
    torch.onnx.export(model.to_torch(), frames, "step.onnx", input_names=["activity", "inputs"], dynamo=True)
    (found,) = runtime.InferenceSession("step.onnx").run(
        None, {"activity": frames[0].numpy(), "inputs": frames[1].numpy()}
    )
    np.testing.assert_allclose(found, model(*frames).detach(), atol=1e-4)
