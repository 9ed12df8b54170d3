"""CORNN under LightningCLI. It needs the extra ``yaml``: ``pip install ".[yaml]"``.

python train.py fit --config chaotic.yaml
python train.py fit --config chaotic.yaml --model.loss weighted --data.n_neurons 100
python train.py fit --config recording.yaml --data.activity rates.npy
"""

from lightning.pytorch.cli import LightningCLI

from cornn_lightning import CORNN


class SizedByData(LightningCLI):
    """Takes the model's size from the data, so that a YAML file never states it twice."""

    def add_arguments_to_parser(self, parser):
        parser.link_arguments(
            "data", "model.n_neurons", lambda data: data.trials("train").n_neurons, "instantiate"
        )
        parser.link_arguments("data", "model.n_inputs", lambda data: data.trials("train").n_inputs, "instantiate")


if __name__ == "__main__":
    cli = SizedByData(CORNN)
