"""The first guess: principal components of the smoothed recording, and each neuron regressed on them."""

import torch
from torch import Tensor

from cornn_lightning.data.survey import survey_of
from cornn_lightning.data.trials import Trials
from cornn_lightning.model.inference import beliefs
from cornn_lightning.model.inference.chain import Marginals, sum_on_both_sides
from cornn_lightning.model.inference.expansion import with_image
from cornn_lightning.model.inference.frames import Frames, Group
from cornn_lightning.model.inference.tuning import Parts, outer, through_indicator
from cornn_lightning.solvers.low_rank.neurons import Anchor, present_range
from cornn_lightning.solvers.low_rank.rounds import Options

_KEPT = (0.3, 0.6, 0.8, 0.9, 0.95)
_SUBSPACE_STEPS, _OVERSAMPLING, _IMPUTATIONS = 3, 48, 8
_SAMPLED_NEURONS = 192
_FIRST_VARIANCE = 0.05
_MARGIN = 0.25  # of the recorded range, which a neuron may have at either end without having shown it


def spike_size(trials: Trials, parts: Parts) -> float | None:
    """What one spike adds to a sample, since counts may come as spikes a second; ``None`` for traces."""
    if not parts.sensor.counts:
        return None
    counts = trials.sample(2**20 // trials.n_neurons + 50, lookback=1).unsmoothed(trials.smoothing).nan_to_num()
    if survey_of(trials).looks_like_counts:
        return float(counts[counts > 1e-4 * counts.max()].min())
    return 1.0 if counts.round().equal(counts) else float(counts.diff(dim=0).square().mean() / counts.mean() / 2)


def _centred(group: Group) -> tuple[Tensor, Tensor]:
    mean = group.samples.sum(0) / group.seen.sum(0).clamp(min=1)
    return (group.samples - mean).mul_(group.seen), mean


def _best_smoothing(frames: Frames) -> float:
    """That under which a frame's neighbours predict its leading component best.

    Each neuron's own noise may be far slower than what they share.
    """
    every = -(-frames.groups[-1].neurons.stop // _SAMPLED_NEURONS)
    values = torch.cat(
        [_centred(group)[0][:, -group.neurons.start % every :: every] for group in frames.groups], 1
    )
    values /= values.norm(dim=0).clamp(min=1e-20)
    seen = (~frames.is_gap).to(values)
    leading = _components([values], [seen.new_ones(1, 1)], 1)

    def error(kept: float) -> float:
        total, weight = (sum_on_both_sides(part, kept * frames.follows) for part in (leading, seen))
        return float((total / (weight + 1e-3) - leading).mul_(seen).square_().sum())

    return min(_KEPT, key=error)


def _smoothed(frames: Frames, group: Group, kept: float) -> Tensor:
    values, mean = _centred(group)
    total, weight = (sum_on_both_sides(part, kept * frames.follows).add_(part) for part in (values, group.seen))
    return total.div_(weight.clamp_(min=1e-3)).add_(mean)


def _components(tables: list[Tensor], seen: list[Tensor], rank: int) -> Tensor:
    """``(frames, rank)``, white. Missing entries are filled in from the components, in place."""
    sizes = [table.shape[1] for table in tables]
    draws = torch.randn(
        sum(sizes), min(rank + _OVERSAMPLING, sum(sizes)), generator=torch.Generator().manual_seed(0)
    )
    basis = sum(table @ own.to(table) for table, own in zip(tables, draws.split(sizes), strict=True))
    is_whole = all(each.all() for each in seen)
    for _ in range(_SUBSPACE_STEPS if is_whole else _IMPUTATIONS):
        basis = torch.linalg.qr(basis).Q
        shares = [table.T @ basis for table in tables]
        turn = (
            torch.linalg.eigh(sum((share.T @ share).double() for share in shares))[1].flip(1)[:, :rank].to(basis)
        )
        leading = basis @ turn
        for table, each in zip(tables, seen, strict=True) if not is_whole else ():
            table.lerp_(leading @ _regression(leading, table, each).T, 1 - each)
        basis = sum(table @ (table.T @ basis) for table in tables)
    leading = leading - leading.mean(0)
    leading = leading.where((leading**3).sum(0) > 0, -leading)  # else the order of the frames would set the signs
    return torch.nn.functional.pad(leading / leading.std(0).clamp(min=1e-12), (0, rank - leading.shape[1]))


def _regression(regressors: Tensor, targets: Tensor, weights: Tensor) -> Tensor:
    """``(neurons, regressors)``, by weighted least squares with a slight ridge."""
    size = regressors.shape[1]
    gram = (weights.T @ outer(regressors, regressors)).unflatten(1, (size, size)).double()
    gram.diagonal(dim1=1, dim2=2).mul_(1 + 1e-3).add_(1e-12)
    return torch.linalg.solve(gram, ((targets * weights).T @ regressors).double().unsqueeze(2))[..., 0].to(targets)


def first_guess(parts: Parts, frames: Frames, spike: float | None, options: Options) -> tuple[Marginals, Anchor]:
    """Set the tuning and the noise. ``spike`` is the size of one, if the samples are counts."""
    network, sensor, kept = parts.network, parts.sensor, _best_smoothing(frames)
    tables, floors, spans = [], [], []
    for group in frames.groups:
        smooth = _smoothed(frames, group, kept)
        mean, deviation = smooth.mean(0), smooth.std(0).clamp(min=1e-6)
        if spike is None:
            low, high = smooth.amin(0), smooth.amax(0)
            margin = _MARGIN * (high - low).maximum(deviation)
            low, high = low - margin, high + margin
        else:
            low = (-group.origin / group.unit).to(smooth)
            high = low + (1 + _MARGIN) * (
                smooth.topk(len(smooth) // 200 + 1, dim=0, sorted=False).values.amin(0) - low
            ).clamp(min=1e-6)
            smooth = (smooth - low).clamp_(min=0).sqrt_()
        floors.append(group.origin + group.unit * low if spike is None else 0 * group.origin)
        spans.append(group.unit * (high - low))
        centred = smooth.sub_((smooth * group.seen).sum(0) / group.seen.sum(0).clamp(min=1)).mul_(group.seen)
        size = (centred.square().sum(0) / group.seen.sum(0).clamp(min=1)).sqrt().clamp(min=1e-6)
        tables.append(centred.div_(size) if spike is None else centred.mul_(group.unit.sqrt().to(centred)))
    state = _components(tables, [group.seen for group in frames.groups], network.rank)
    del tables
    anchor = Anchor(torch.cat(floors), torch.cat(spans)) if options.fits_range else present_range(parts)
    if options.is_nonnegative:
        anchor = Anchor(anchor.floor.clamp(min=0), anchor.span + anchor.floor.clamp(max=0) * sensor.active)
    sensor.scale.copy_((anchor.span / 2).where(sensor.active, 1))
    sensor.center.copy_((anchor.floor + anchor.span / 2).where(sensor.active, sensor.center))

    regressors = torch.nn.functional.pad(state, (0, 1), value=1)
    for group in frames.groups:
        own, active = group.neurons, sensor.active[group.neurons]
        offset, gain = (
            (part / anchor.span[own]).to(state) for part in (group.origin - anchor.floor[own], group.unit)
        )
        shares = torch.addcmul(offset, group.samples, gain)
        linear = _regression(regressors, shares, group.seen)
        mean = linear[:, -1].clamp(1e-4, 0.9)
        loadings = linear[:, :-1] / (2 * mean * (1 - mean)).unsqueeze(1)
        loadings /= (2 * loadings.norm(dim=1, keepdim=True)).clamp(min=1)  # a linear fit says nothing further out
        network.loadings[own] = loadings * active.unsqueeze(1)
        network.baseline[own] = mean.logit() / 2 * active
        errors = (shares - regressors @ linear.T).mul_(group.seen).square_().sum(0) / group.seen.sum(0).clamp(
            min=1
        )
        dispersion = errors.clamp(min=1e-6) if spike is None else spike / anchor.span[own]
        parts.own_noise.dispersion[own] = dispersion.where(active, 1).unsqueeze(1).to(state)
    parts.own_noise.weight.zero_()
    parts.light_gain.zero_()
    network.process_noise.copy_(_FIRST_VARIANCE * torch.eye(network.rank))
    covariance = _FIRST_VARIANCE * torch.eye(network.rank, dtype=torch.float64, device=state.device)
    mean = state.double()
    if parts.indicator:
        mean, covariance = mean.repeat(1, 2), with_image(covariance, 1 - parts.indicator)
        mean[:, network.rank :] = through_indicator(state.double(), parts.indicator, frames.follows)
    # Any entropy below that of the first true belief will do.
    entropy = float(covariance.logdet()) * frames.length / 2
    covariance = covariance.expand(frames.length, -1, -1)
    return Marginals(mean, covariance, covariance / 2 * frames.follows.unsqueeze(2), entropy), anchor


def widened(parts: Parts, frames: Frames, guess: Marginals, lower: Parts) -> Marginals:
    """Go on from a fit of lower rank. The further latents are what that one leaves of the first guess's."""
    rank, known_rank = parts.network.rank, lower.network.rank
    known, _ = beliefs.smoothed(lower, frames, most_steps=1)
    state, old = (part - part.mean(0) for part in (guess.mean[:, :rank], known.mean[:, :known_rank]))
    left = state - old @ (torch.linalg.pinv(old.T @ old, hermitian=True) @ (old.T @ state))
    axes = torch.linalg.eigh(left.T @ left)[1][:, known_rank:]
    loadings = torch.cat([lower.network.loadings, parts.network.loadings @ axes.to(parts.network.dtype)], 1)
    parts.network.loadings.copy_(loadings)
    parts.network.baseline.copy_(lower.network.baseline)
    parts.network.process_noise[:known_rank, :known_rank] = lower.network.process_noise
    for ours, theirs in zip(parts.of_neurons(), lower.of_neurons(), strict=True):
        ours.copy_(theirs)

    mean = torch.cat([old, left @ axes], 1)
    if parts.indicator:
        mean = torch.cat([mean, through_indicator(mean, parts.indicator, frames.follows)], 1)
    own = (torch.arange(mean.shape[1], device=mean.device) % rank < known_rank).nonzero()
    assert guess.lagged is not None and known.lagged is not None
    covariance, lagged = guess.covariance.clone(), guess.lagged.clone()
    mean[:, own[:, 0]], covariance[:, own, own.T], lagged[:, own, own.T] = (
        known.mean,
        known.covariance,
        known.lagged,
    )
    return Marginals(mean, covariance, lagged, known.entropy + guess.entropy * (1 - known_rank / rank))
