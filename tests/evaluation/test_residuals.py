import pytest

from cornn_lightning.data.trials import Trials
from cornn_lightning.datamodules import ChaoticDataModule
from cornn_lightning.evaluation.residuals import is_plainly_noisy


@pytest.mark.parametrize(
    ("options", "expected"),
    [
        ({"alpha": 1.0, "input_noise": 1.0}, False),
        ({"alpha": 0.9, "conversion_noise": 0.1}, False),
        ({"input_noise": 0.1, "measurement": "gaussian", "measurement_noise": 0.1}, True),
    ],
)
def test_measurement_noise_is_told_from_noise_that_drives_a_rough_network(options, expected):
    assert is_plainly_noisy(Trials.build(ChaoticDataModule(60, 1500, **options).activity)) == expected
