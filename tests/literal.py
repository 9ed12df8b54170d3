"""Algorithm 1 of Dinc et al. (2023), line by line, sharing no code with the package.

The tests compare with it, and the benchmarks time it. ``xp`` is NumPy or torch.
"""

import numpy as np


def regression(rates, alpha, inputs=None):
    """The paper's X and D, with the targets clipped at its working precision."""
    targets = (rates[1:] - (1 - alpha) * rates[:-1]) / alpha
    x = rates[:-1] if inputs is None else np.concatenate([rates[:-1], inputs], axis=1)
    return x, targets.clip(-1 + 1e-6, 1 - 1e-6)


def iterates(x, d, l2, n_iter=30, rho_in=100, threshold=1.0, allowed=None, xp=np):
    """Yield chi, of shape (regressors, neurons), after each iteration. By default the diagonal is forbidden."""
    n_frames, n_total = x.shape
    if allowed is None:
        allowed = 1 - xp.eye(n_total, d.shape[1], dtype=x.dtype)
    l2 = n_frames * l2
    rho = rho_in * l2
    a_plus = xp.linalg.inv(x.T @ x + (rho + l2) * xp.eye(n_total, dtype=x.dtype))
    x_plus = a_plus @ x.T
    x_minus = x_plus @ x
    theta = chi = x_plus @ xp.arctanh(d)
    kappa = 0 * theta
    for _ in range(n_iter):
        error = (d - xp.tanh(x @ theta)) / (1 - d * d)
        error[abs(error) > threshold] = 0
        theta = x_minus @ theta + x_plus @ error + rho * (a_plus @ (chi - kappa))
        chi = (theta + kappa) * allowed
        kappa = kappa + theta - chi
        yield chi


def algorithm_1(x, d, l2=1e-5, **options):
    """The last iterate, laid out as ``nn.Linear`` has it."""
    for chi in iterates(x, d, l2, **options):  # noqa: B007
        pass
    return chi.T
