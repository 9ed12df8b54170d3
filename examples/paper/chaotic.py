"""The paper's chaotic networks, and the solvers that are compared on them."""

from functools import lru_cache

from cornn_lightning.datamodules import ChaoticDataModule

from .training import train

POISSON = {"conversion_noise_kind": "poisson"}
NOISE = {
    "s2a": {"input_noise": 1e-2, "conversion_noise": 1e-4},
    "s2b": {"input_noise": 1e-1, "conversion_noise": 1e-5},
    "s3": {"input_noise": 1e-2, "input_noise_kind": "poisson", "conversion_noise": 1e-1, **POISSON},
    "fig3": {"input_noise": 1e-2, "conversion_noise": 1e-3, **POISSON},
}
OUTLIER_THRESHOLD = {"s2a": 0.2, "s2b": 0.2, "s3": 0.5, "fig3": 1.0}

HAPE = "HAPE, weighted"
SOLVERS = {
    HAPE: {"loss": "weighted"},
    "Algorithm 1": {"loss": "weighted", "algorithm": "paper", "rho": 0},
    "HAPE, adaptive": {"loss": "adaptive"},
    "Newton, weighted": {"solver": "newton", "loss": "weighted"},
    "Newton, logistic": {"solver": "newton", "loss": "logistic"},
    "Adam, logistic": {"solver": "adam", "loss": "logistic"},
    "Adam, L2": {"solver": "adam", "loss": "l2"},
    "SGD, logistic": {"solver": "sgd", "loss": "logistic"},
    "SGD, L2": {"solver": "sgd", "loss": "l2"},
    "BPTT, logistic": {"solver": "bptt", "loss": "logistic"},
    "FORCE, currents": {"solver": "force", "loss": "currents"},
    "FORCE, rates": {"solver": "force", "loss": "rates"},
    "FORCE, rates, forced": {"solver": "force", "loss": "rates", "teacher_forcing": 1},
}
TINY = {"seed": [0], "n_neurons": 12, "n_steps": 60}


@lru_cache(maxsize=1)
def network(condition, n_neurons, n_steps, seed, **others):
    return ChaoticDataModule(n_neurons, n_steps, seed=seed, **NOISE[condition], **others)


def compete(solver, condition, data, epochs, **changes):
    """Train with the paper's settings: from the least-squares point, and with the diagonal left free."""
    options = {"self_connections": True, **SOLVERS[solver]}
    if options["loss"] != "adaptive":
        options["init"] = "least_squares"
    if options["loss"] == "weighted":
        options["outlier_threshold"] = OUTLIER_THRESHOLD[condition]
    return train(data, epochs, **options | changes)
