"""Cross-validation of a ridge regression: one eigendecomposition for each fold serves every ridge."""

import itertools

import torch
from torch import Tensor

from cornn_lightning.data.folds import fold_weights
from cornn_lightning.optim.factorisations import eigh

L2_GRID = 10.0 ** torch.arange(-4, 4.1, 0.25, dtype=torch.float64)  # times the variance of a regressor


def _path_errors(values: Tensor, fitted: Tensor, gram: Tensor, cross: Tensor, ridges: Tensor) -> Tensor:
    """``(..., ridges)``: ``|Y - Z diag(g) F|^2 - |Y|^2`` on unseen frames, where ``g = 1 / (values + ridge)``.

    ``values`` are the eigenvalues of the fit, ``F`` is ``fitted``, ``(..., components, targets)``, and ``Z`` holds
    the components of the unseen frames, with ``gram = Z'Z`` and ``cross = Z'Y``.
    """
    gains = 1 / (values.clamp(min=0).unsqueeze(-2) + ridges.unsqueeze(1))
    quadratic, linear = gram * (fitted @ fitted.mT), (fitted * cross).sum(-1).unsqueeze(-2)
    return ((gains @ quadratic.double() - 2 * linear) * gains).sum(-1)


def without_constant(gram: Tensor, cross: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """``X'X`` and ``X'Y`` with the constant, which is the last regressor, projected out; and the means of X."""
    mean = gram[..., :-1, -1:] / gram[..., -1:, -1:].clamp(min=1)
    return gram[..., :-1, :-1] - mean * gram[..., -1:, :-1], cross[..., :-1, :] - mean * cross[..., -1:, :], mean


def _gram_errors(grams: Tensor, crosses: Tensor, ridges: Tensor) -> Tensor:
    """``(folds, ridges)``: by how much a fit to the other folds changes each fold's squared error."""
    rest_gram, rest_cross = grams.sum(0) - grams, crosses.sum(0) - crosses
    gram, cross, mean = without_constant(rest_gram, rest_cross)
    # Single precision is several times as fast, and every ridge is far above its rounding.
    values, vectors = eigh(gram.float())
    # Maps the regressors and the constant to the centred principal components.
    basis = torch.cat([vectors, -mean.mT.float() @ vectors], dim=1)
    intercept = rest_cross[:, -1:] / rest_gram[:, -1:, -1:].clamp(min=1)
    unseen = basis.mT @ grams.float() @ basis, basis.mT @ (crosses - grams[:, :, -1:] * intercept).float()
    return _path_errors(values, vectors.mT @ cross.float(), *unseen, ridges)


def kernel_errors(kernel: Tensor, targets: Tensor, ridges: Tensor) -> Tensor:
    """``(ridges,)``: the same from ``kernel = XX'`` of centred frames, summed over their two halves."""
    errors, half = torch.zeros_like(ridges), len(kernel) // 2
    for seen, unseen in itertools.permutations((slice(half), slice(half, None))):
        values, vectors = eigh(kernel[seen, seen])
        z = kernel[unseen, seen] @ vectors
        errors += _path_errors(values, vectors.T @ targets[seen], z.T @ z, z.T @ targets[unseen], ridges)
    return errors


def removed_share(grams: Tensor, crosses: Tensor, squares: Tensor, n: int, ridges: Tensor) -> tuple[float, int]:
    """The share of the error on unseen folds that the first ``n`` regressors remove, and the best ridge's index.

    ``grams``, ``crosses`` and ``squares`` are each fold's ``X'X``, ``X'Y`` and ``|Y|^2``. X ends with a constant.
    """
    weights = fold_weights(squares, grams[:, -1, -1])
    errors = weights @ _gram_errors(grams, crosses, ridges)
    has_inputs = grams.shape[1] > n + 1
    without = weights @ _gram_errors(grams[:, n:, n:], crosses[:, n:], ridges) if has_inputs else 0 * errors
    share = (without.min() - errors.min()) / (weights @ squares + without.min()).clamp(min=1e-30)
    return float(share), int(errors.argmin())
