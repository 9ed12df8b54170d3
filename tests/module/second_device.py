"""Trains on a stand-in for a GPU, and saves the weights. The device test runs this as a script.

Its tensors keep their values on the CPU. As on CUDA, an operation refuses to mix them with CPU tensors; with
``Rules.float64`` off, the device refuses float64 as Apple's MPS does. It cannot be removed from a process again.
"""

import sys
from contextlib import contextmanager

import lightning as L
import pytest
import torch
from torch.overrides import TorchFunctionMode
from torch.utils import _pytree as pytree
from torch.utils import backend_registration
from torch.utils._python_dispatch import TorchDispatchMode

import cornn_lightning as cornn
from cornn_lightning.callbacks import R2, WeightCorrelation
from cornn_lightning.datamodules import ChaoticDataModule, RecordingDataModule
from cornn_lightning.fitting.trainer import quiet_trainer
from cornn_lightning.optim import Dale
from tests.problems import shorten_descents


class Rules(TorchDispatchMode):
    float64 = True
    operations = 0

    def __torch_dispatch__(self, operation, types, args=(), kwargs=None):
        kwargs, name = dict(kwargs or {}), operation.overloadpacket.__name__
        given = [leaf for leaf in pytree.tree_leaves((args, kwargs)) if isinstance(leaf, torch.Tensor)]
        remote, asked = [tensor for tensor in given if isinstance(tensor, Remote)], kwargs.get("device")
        lands_there = bool(remote) if asked is None else asked.type == DEVICE.type
        if not (remote or lands_there):
            return operation(*args, **kwargs)
        is_indexing = name.strip("_") in ("index", "index_put", "index_put_impl") and isinstance(args[0], Remote)
        indices = args[1] if is_indexing else []
        local = [t for t in given if t.ndim and not isinstance(t, Remote) and not any(t is i for i in indices)]
        if remote and local and name != "copy_":
            raise RuntimeError(f"{name} got tensors on two devices")
        Rules.operations += 1
        kwargs |= {} if asked is None else {"device": torch.device("cpu")}
        inner_args, inner_kwargs = pytree.tree_map_only(Remote, lambda tensor: tensor.values_, (args, kwargs))
        result = operation(*inner_args, **inner_kwargs)
        if operation._schema.is_mutable:
            return pytree.tree_map_only(
                torch.Tensor, lambda out: next((t for t in remote if t.values_ is out), out), result
            )
        return pytree.tree_map_only(torch.Tensor, Remote, result) if lands_there else result


class Remote(torch.Tensor):
    __torch_function__ = torch._C._disabled_torch_function_impl

    def __new__(cls, values):
        if values.dtype == torch.float64 and not Rules.float64:
            raise TypeError("this device has no float64")
        layout = {"strides": values.stride(), "storage_offset": values.storage_offset(), "dtype": values.dtype}
        tensor = torch.Tensor._make_wrapper_subclass(cls, values.shape, device=DEVICE, **layout)
        tensor.values_ = values
        return tensor

    @classmethod
    def __torch_dispatch__(cls, *call, **named):
        return Rules().__torch_dispatch__(*call, **named)

    def tolist(self):
        return self.values_.tolist()

    def __deepcopy__(self, memo):
        return self.detach().clone()


class Literals(TorchFunctionMode):
    """torch builds tensors from Python values below the dispatcher, so these are made on the CPU and moved."""

    def __torch_function__(self, function, types, args=(), kwargs=None):
        kwargs = kwargs or {}
        if function is torch.Tensor.new_tensor and isinstance(args[0], Remote):
            return torch.tensor(args[1], dtype=args[0].dtype).to(DEVICE)
        if function in (torch.tensor, torch.as_tensor) and kwargs.get("device") == DEVICE:
            return function(*args, **kwargs | {"device": "cpu"}).to(DEVICE)
        if function in (torch.Tensor.__getitem__, torch.Tensor.__setitem__) and isinstance(args[0], Remote):
            index = args[1] if isinstance(args[1], tuple) else (args[1],)
            values = (
                part if torch.is_tensor(part) else torch.tensor(part, dtype=args[0].dtype).to(DEVICE)
                for part in args[2:]
            )
            args = args[0], tuple(torch.tensor(at) if isinstance(at, list) else at for at in index), *values
        return function(*args, **kwargs)


class Accelerator(L.pytorch.accelerators.CPUAccelerator):
    def setup_device(self, device):
        pass


class Strategy(L.pytorch.strategies.SingleDeviceStrategy):
    def __init__(self):
        super().__init__(DEVICE)


@contextmanager
def second_device(float64=True):
    Rules.float64, Rules.operations = float64, 0
    with Literals(), Rules():
        yield {"strategy": "second_device", "accelerator": Accelerator()}


def cases(options, place=lambda tensor: tensor, kinds=("filtered", "calcium")):
    data = ChaoticDataModule(8, 14, n_trials=10, n_inputs=1, input_noise=0.5)
    inputs = data.simulation().inputs
    noisy = data.activity + 0.1 * torch.randn(10, 15, 8, generator=torch.Generator().manual_seed(0))
    models = {}
    for name, settings in {
        "exact": {},
        "alpha": {"alpha": "auto", "dynamics": "current"},
        "constrained": {"constraints": [Dale([1, -1] * 4)]},
    }.items():
        models[name] = cornn.CORNN(8, 1, **settings).double()
        quiet_trainer(2 + (name == "alpha"), [WeightCorrelation(), R2()], limit_val_batches=1.0, **options).fit(
            models[name], data
        )
    for kind in kinds:
        given = {"measurement": kind, "dynamics": "rate", "max_iter": 1, "horizon": 3, "dtype": torch.float64}
        given |= {"indicator_decay": 1} if kind == "calcium" else {}
        models[kind] = cornn.fit(place(noisy), place(inputs), verbose=False, **given, **options)
    if kinds:
        counts = RecordingDataModule((5 + 5 * data.activity).round(), inputs, stimulation=(noisy > 0.8).float())
        models["low rank"] = cornn.CORNN(8, 1, rank=2).double()
        quiet_trainer(1, limit_val_batches=1.0, **options).fit(models["low rank"], counts)
    return {name: model.recurrent_weight for name, model in models.items()}


if __name__ == "__main__":
    backend_registration._setup_privateuseone_for_python_backend("second")
    torch.second.get_amp_supported_dtype = lambda: [torch.bfloat16]
    torch.__future__.set_swap_module_params_on_conversion(True)  # a real device also keeps a parameter's identity
    DEVICE = torch.device("second:0")
    L.pytorch.strategies.StrategyRegistry.register("second_device", Strategy)
    shorten_descents(pytest.MonkeyPatch())  # every operation is slow here
    found = {"cpu": cases({})}
    with second_device() as options:
        found["device"] = cases(options, lambda tensor: tensor.to(DEVICE))
        found["operations"] = Rules.operations
    with second_device(float64=False) as options:
        found["device without float64"] = cases(options, kinds=())
    torch.save(found, sys.argv[1])
