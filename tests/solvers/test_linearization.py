import torch

import cornn_lightning as cornn
from cornn_lightning.data.trials import Trials
from cornn_lightning.solvers.linearization import linearize
from tests import nulls


def test_a_linearization_made_in_stretches_has_every_step_once_and_in_order():
    rates = nulls.sparse_network(0, 20, 3000).activity[0]
    parts = [rates[:1], rates[1:700], rates[700:702], rates[702:]]
    model = cornn.fit(parts, alpha=0.1, normalize=False, dynamics="rate", validation=0, verbose=False)
    whole, stretched = (linearize(model, Trials.build(parts), most_values=most) for most in (2**25, 20 * 2100))

    steps = torch.cat([part[:-1] for part in parts]).float()
    torch.testing.assert_close(stretched.x, steps if model.bias is None else steps - steps.mean(0))
    assert (stretched.scores - whole.scores).norm() < 0.05 * whole.scores.norm()
    torch.testing.assert_close(stretched.curvature, whole.curvature, rtol=0.1, atol=0)
