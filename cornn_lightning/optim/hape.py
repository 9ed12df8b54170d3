"""The Hessian-aligned prediction error (HAPE) optimizer."""

import copy
import math
from collections.abc import Callable, Iterable
from typing import Any

import torch
from torch import Tensor

from cornn_lightning.errors import InputError, SolverError
from cornn_lightning.optim import evidence, online, state
from cornn_lightning.optim.adaptive import AdaptiveLoss
from cornn_lightning.optim.constraints import Orthogonal, as_constraints
from cornn_lightning.optim.gradient import Accumulator, MirroredAccumulator, OwnLossCheck, Prepared
from cornn_lightning.optim.hessian import SharedHessian
from cornn_lightning.optim.layer import Layer, Samples
from cornn_lightning.optim.moments import gather_moments
from cornn_lightning.optim.noise import Noise
from cornn_lightning.optim.one_group import OneGroup
from cornn_lightning.optim.paper_algorithm import PaperAlgorithm
from cornn_lightning.optim.precision import lacks_float64, own_precision
from cornn_lightning.optim.products import add_lower_gram, mirror_lower
from cornn_lightning.optim.quasi_newton import QuasiNewton
from cornn_lightning.optim.settings import PAPER_L2, PAPER_RHO, check_choice, make_loss, make_rule, non_negative
from cornn_lightning.optim.splitting import Splitting
from cornn_lightning.optim.status import Status


class HAPE(OneGroup):
    """Fits ``tanh(layer(x))`` to targets in a few passes, with one Hessian for all outputs.

    It minimises ``sum(loss) / T + l2 / 2 * |weight|^2`` over ``T`` frames. The bias is not penalised.

    >>> layer = torch.nn.Linear(3, 2)
    >>> x = torch.randn(200, 3)
    >>> loader = [(x, torch.tanh(x[:, :2] - 0.5))]
    >>> optimizer = HAPE(layer.parameters(), l2=1e-8)
    >>> optimizer.initialize(loader)
    >>> while not optimizer.converged:
    ...     optimizer.zero_grad()
    ...     for x, target in loader:
    ...         optimizer.accumulate(x, target)
    ...     optimizer.step()
    >>> [round(value, 3) for value in layer.bias.tolist()]
    [-0.5, -0.5]

    Args:
        params: The weight, and perhaps the bias, of one ``nn.Linear``.
        l2: The paper's lambda. ``"auto"`` is set from the data by the adaptive loss, and is 1e-5 otherwise.
        loss: ``"weighted"`` (the paper's), ``"adaptive"``, ``"huber"``, ``"logistic"`` or ``"l2"``.
        constraints: One or several of :mod:`cornn_lightning.optim.constraints`.
        constrained_columns: Constraints act on this many leading columns of the weight; by default on all.
        rho: ADMM's penalty as a multiple of l2. The paper's algorithm keeps it (default 100); the
            accelerated one starts from it and adapts it.
        outlier_threshold: The paper's ``v``, for the weighted and Huber losses; ``None`` for no limit.
        algorithm: ``"accelerated"``, or ``"paper"`` for Algorithm 1 to the letter, with no safeguard.
        tol: The relative change and ADMM residuals below which :attr:`converged` is set. The default
            depends on the loss.
        lr: The step length, the paper's gamma.
        gain: Fit ``tanh(offset + gain * layer(x))`` instead, as leaky-current networks need. The loss is
            divided by ``gain^2``, which leaves the Hessian as it was.
        distributed: Each process holds a share of the frames, and sums are all-reduced. Without
            constraints other than a zero diagonal, each also steps a share of the neurons.
    """

    checks_targets = True
    """A caller that has checked its data, and whose targets are noise over a small alpha, turns this off."""

    def __init__(
        self,
        params: Iterable[Any],
        l2: float | str = "auto",
        *,
        loss: str = "weighted",
        constraints: Any = None,
        constrained_columns: int | None = None,
        rho: float | None = None,
        outlier_threshold: float | None = 1.0,
        algorithm: str = "accelerated",
        tol: float | None = None,
        lr: float = 1.0,
        gain: Tensor | float | None = None,
        distributed: bool = False,
    ) -> None:
        check_choice("algorithm", algorithm, ("accelerated", "paper"))
        self.criterion = make_loss(loss, outlier_threshold)
        if algorithm == "paper" and loss == "adaptive":
            raise InputError("Algorithm 1 has no adaptive loss. Use the default algorithm, or another loss.")
        self._learns_l2 = isinstance(l2, str) and l2 == "auto"
        self._has_own_tol = tol is not None
        if tol is None:
            tol = 1e-6 if algorithm == "paper" else self.criterion.default_tol
        if rho is None and algorithm == "paper":
            rho = PAPER_RHO
        if not non_negative("lr", lr):
            raise InputError("lr must be above 0. The default, 1, is the full step.")
        l2 = PAPER_L2 if self._learns_l2 else non_negative("l2", l2)
        super().__init__(params, {"lr": float(lr), "l2": l2, "tol": non_negative("tol", tol)})
        self._in_force = {name: self.defaults[name] for name in ("l2", "tol")}
        self.layer = Layer(self.param_groups[0]["params"], gain)
        self.algorithm, self.distributed = algorithm, distributed
        self.rho = None if rho is None else non_negative("rho", rho)
        self.constraints = as_constraints(constraints)
        n_columns = self.layer.n_in if constrained_columns is None else constrained_columns
        for constraint in self.constraints:
            constraint.check((self.layer.n_out, n_columns))
        self.splitting = Splitting(self.constraints, n_columns)
        self._reset()

    def _reset(self) -> None:
        rho = None if self.rho is None else self.rho * self.l2
        self.rule = make_rule(self.algorithm, self.layer, self.splitting, rho, self.distributed)
        self.status, self._own_loss = Status(), OwnLossCheck()
        self._hessian: SharedHessian | None = None
        self._inverse: Tensor | None = None
        self._pass: Accumulator = MirroredAccumulator(self.layer, self.criterion)

    def _notice_edits(self) -> None:
        """Take an l2 or tol that was written into ``param_groups`` as if it had been given."""
        before = self._in_force
        self._in_force = {name: non_negative(name, self.param_groups[0][name]) for name in before}
        if self._in_force["tol"] != before["tol"]:
            self._has_own_tol = True
            self.status.converged &= self.status.change < self._in_force["tol"]
        if self._in_force["l2"] != before["l2"]:
            self._learns_l2, self.status.converged, self.status.settled_steps = False, False, 0
            if self.initialized:
                self.set_hessian(self.hessian.covariance, self._wanted_ridge())
                self.rule.forget(same_hessian=False)
                if isinstance(self.rule, QuasiNewton):
                    self.rule.last = {}  # its trust region has closed in on the old optimum

    def _set_l2(self, l2: float) -> None:
        self.param_groups[0]["l2"] = self._in_force["l2"] = l2

    def __setattr__(self, name: str, value: Any) -> None:
        # Fabric's and Lightning's wrappers inherit these methods, but step the optimizer that they wrap.
        wrapped = (each for each in vars(self).values() if isinstance(each, HAPE) and name in vars(each))
        object.__setattr__(next(wrapped, self), name, value)

    @property
    def frames_accumulated(self) -> int:
        """In the present pass."""
        return self._pass.frames

    @property
    def l2(self) -> float:
        """The l2 in force."""
        return float(self.param_groups[0]["l2"])

    def fix_l2(self, l2: float) -> None:
        """Use this l2 from the next :meth:`initialize` on, as if it had been given."""
        self._set_l2(non_negative("l2", l2))
        self._learns_l2 = False

    @property
    def converged(self) -> bool:
        """Whether the last step met the convergence test, with the present l2 and tol."""
        self._notice_edits()
        return self.status.converged

    @property
    def initialized(self) -> bool:
        return self._hessian is not None

    @property
    def noise(self) -> Noise | None:
        """The adaptive loss's estimate of the noise."""
        return self.criterion.noise if isinstance(self.criterion, AdaptiveLoss) else None

    @property
    def hessian(self) -> SharedHessian:
        if self._hessian is None:
            raise SolverError("HAPE has no Hessian yet. Call optimizer.initialize(loader) first.")
        return self._hessian

    def set_hessian(self, covariance: Tensor | None, ridge: float) -> None:
        """Work with this Gram matrix per frame from now on."""
        self._hessian = None if covariance is None else self._make_hessian(covariance, ridge)
        self._inverse = None

    def _make_hessian(self, covariance: Tensor, ridge: float) -> SharedHessian:
        diagonal = isinstance(self.rule, QuasiNewton) and self.rule.n_diagonal > 0
        hessian = SharedHessian(covariance, ridge, self.layer.bias is not None, self.layer.weight.dtype, diagonal)
        if isinstance(self.rule, QuasiNewton) and self.constraints and isinstance(self.constraints[0], Orthogonal):
            hessian.normals = self.constraints[0].normals
        return hessian

    def _wanted_ridge(self) -> float:
        if isinstance(self.rule, PaperAlgorithm):
            return self.l2 + self.rule.rho
        # The Hessian is about mean_weight * covariance + l2, and the rules find the common factor.
        return max(self.l2 / self.status.mean_weight, self.status.damping)

    @torch.no_grad()
    def initialize(
        self,
        loader: Iterable[Any],
        *,
        least_squares: bool = True,
        covariance: Tensor | None = None,
        damped: bool = False,
    ) -> None:
        """Make one pass over ``(x, target)`` chunks for the Hessian and the start, forgetting any earlier run.

        Args:
            loader: The chunks: ``(x, target)``, ``(x, target, offset)``, or dicts of :meth:`accumulate`'s
                arguments.
            least_squares: Start from the least-squares point, or else from the weights as they are.
            covariance: ``hessian.covariance`` of an earlier run on the same ``x``, to save computing it.
            damped: With the adaptive loss and a wide layer, begin with a large ridge that falls over the first
                steps. If noise hides the currents of saturated targets, that saves most of a long run.
        """
        self._notice_edits()
        self.layer.notice_freezing()
        self.layer.check_trainable()
        if lacks_float64(device := self.layer.weight.device):
            raise InputError(f"HAPE needs float64, which {device} lacks. Keep the layer on the CPU.")
        with own_precision(self.layer.weight.device.type):
            loss = self.criterion if least_squares else None
            moments = gather_moments(self.layer, loader, loss, covariance, self.distributed)
            if self.checks_targets:
                moments.check_targets(self.criterion)
            if self._learns_l2:
                self._set_l2(PAPER_L2)
            if isinstance(self.criterion, AdaptiveLoss):
                self.criterion = AdaptiveLoss()
            self._reset()
            self.zero_grad()
            self.status.n_frames, self.status.n_local_frames = moments.n_frames, moments.n_local_frames
            self.status.n_local_batches = moments.n_local_batches
            hessian = self._make_hessian(moments.covariance, self._wanted_ridge())
            if moments.cross is not None and isinstance(self.criterion, AdaptiveLoss):
                level, l2 = evidence.at_start(moments, hessian)
                if damped and isinstance(self.rule, QuasiNewton):
                    self.status.damping = evidence.first_damping(level, l2, hessian)
                self.criterion.noise = self.criterion.noise._replace(input=level)
                self._set_l2(l2 if self._learns_l2 else self.l2)
                if self._wanted_ridge() != hessian.ridge:
                    hessian = self._make_hessian(moments.covariance, self._wanted_ridge())
            cross = moments.cross
            weights = (
                self.rule.start(self.layer.matrix()) if cross is None else self.rule.least_squares(cross, hessian)
            )
            self.layer.assign(weights)
            self._hessian = hessian

    def calibrate_as(self, other: "HAPE", *, final: bool = False) -> None:
        """Once initialized, take noise and prior from a run on part of the data; if ``final``, for good."""
        if other.noise is not None and isinstance(self.criterion, AdaptiveLoss):
            self.criterion.noise, self.status.mean_weight = other.noise, other.status.mean_weight
            self.status.recalibrations, self.status.settled_steps = evidence.MOST_RECALIBRATIONS if final else 1, 1
            if self._learns_l2:
                self._set_l2(other.l2 * other.status.n_frames / self.status.n_frames)
            self.set_hessian(self.hessian.covariance, self._wanted_ridge())

    @torch.no_grad()
    def go_on_from(self, other: "HAPE", loader: Iterable[Any], added: Iterable[Any]) -> None:
        """In place of :meth:`initialize`, start from an adaptive run that lacked the ``added`` chunks.

        Its weights alone would take those for outliers, so they are first corrected by least squares on them.
        """
        assert isinstance(other.criterion, AdaptiveLoss)
        layer, weights = self.layer, other.layer.matrix().to(self.layer.weight)
        pull, count = torch.zeros_like(weights), other.status.n_frames
        gram = other.hessian.covariance.to(weights.device) * count
        for samples in (samples for batch in added for samples in layer.chunks(batch)):
            target = samples.target if samples.start_target is None else samples.start_target
            errors = other.criterion.censored_errors(layer.currents(samples.x, samples.offset, weights), target)
            x, count = layer.with_constant(samples.x), count + len(errors)
            pull.addmm_((errors if layer.gain is None else errors / layer.gain).T, x)
            add_lower_gram(part := x.new_zeros(gram.shape), x)
            gram += part
        self.initialize(loader, least_squares=False, covariance=mirror_lower(gram).div_(count))
        self.calibrate_as(other)
        layer.assign(weights + self.hessian.solve(pull.div_(count)))
        self.status.is_continued = True

    def prepare(
        self, x: Tensor, target: Tensor, offset: Tensor | None = None, weight: Tensor | None = None
    ) -> Prepared:
        """Do once the work on a batch that is the same in every pass, for ``accumulate(prepared)``."""
        return self._prepare(Samples(x, target, offset, weight=weight), keep_graph=False)

    def _prepare(self, batch: Samples, keep_graph: bool) -> Prepared:
        chunks, terms = self.layer.chunks(batch, keep_graph=keep_graph), self.criterion.prepare
        return Prepared((c.x, c.offset, terms(c.target.detach(), c.x.dtype), c.weight) for c in chunks)

    @torch.no_grad()
    def accumulate(
        self,
        x: Tensor | Prepared,
        target: Tensor | None = None,
        offset: Tensor | None = None,
        weight: Tensor | None = None,
    ) -> None:
        """Add a chunk's ``-E^T X`` to ``.grad``, in closed form.

        Args:
            x: ``(frames, inputs)``.
            target: ``(frames, outputs)``. NaN is a missing sample.
            offset: Of the target's shape; it is added to the layer's output inside the tanh.
            weight: ``(frames,)`` or of the target's shape. A weight of 2 counts as the sample given twice.
        """
        if not isinstance(x, Prepared):
            if target is None:
                raise InputError("accumulate needs the targets too: accumulate(x, target).")
            x = self.prepare(x, target, offset, weight)
        with own_precision(self.layer.weight.device.type):
            self._pass.add(x, self.rule.theta if self.initialized else None, self.status.damping > 0)

    def loss(
        self, x: Tensor, target: Tensor, offset: Tensor | None = None, weight: Tensor | None = None
    ) -> Tensor:
        """A chunk's summed loss, without l2. Its ``backward()`` fills ``.grad`` as :meth:`accumulate` does.

        Gradients also flow into ``x`` and ``offset``, and so to the layers below. The step is the same if the loss
        is scaled before ``backward()``, or the gradient is scaled or clipped after it.
        """
        with own_precision(self.layer.weight.device.type):
            chunks = self._prepare(Samples(x, target, offset, weight=weight), keep_graph=True)
            # Beside a private pass the loss has its value and its gradient, but counts toward no step.
            mirrored = self._pass if isinstance(self._pass, MirroredAccumulator) else self._pass.next_pass()
            return mirrored.loss(chunks, self.rule.theta if self.initialized else None)

    def begin_private_pass(self) -> None:
        """Until the next step, :meth:`accumulate` sums apart from ``.grad``, which other code may then clear."""
        self._pass = Accumulator(self.layer, self.criterion)

    def step(self, closure: Callable[[], Any] | None = None) -> Any:
        """Make one iteration from the gradient of a whole pass. Returns what ``closure`` returns."""
        self._pass.write_gradient()
        with torch.enable_grad():
            result = None if closure is None else closure()
        self._notice_edits()
        lr = non_negative("lr", self.param_groups[0]["lr"])
        if not lr or not any(parameter.requires_grad for parameter in self.param_groups[0]["params"]):
            self._pass = self._pass.next_pass()
            return result
        self.layer.check_trainable()
        with torch.no_grad(), own_precision(self.layer.weight.device.type):
            estimate = self._estimate()
            slack = 1.1 if self.noise and evidence.ridge_matters(self.hessian) else 3
            if not 1 / slack < (self._wanted_ridge() + 1e-30) / (self.hessian.ridge + 1e-30) < slack:
                self.set_hessian(self.hessian.covariance, self._wanted_ridge())
                self.rule.forget(same_hessian=False)
            weights = self.layer.matrix()
            gradient = self._pass.mean_gradient(self.status, self.distributed)
            point = weights if self.rule.theta is None else self.rule.theta
            if not (is_checked := self.frames_accumulated or self._own_loss.passed or self.distributed):
                self._own_loss.observe(weights, gradient, self.hessian, self.status)
            gradient[:, : self.layer.n_in].add_(point[:, : self.layer.n_in], alpha=self.l2)
            step = self.rule.step(weights, gradient, self.hessian, lr)
            self.layer.assign(step.weights)
            if lr < 1:  # only the full step shows the distance that is left, and rounding may hide a short one
                step = step._replace(change=(step.change + torch.finfo(weights.dtype).eps) / lr)
            if not is_checked:
                step = step._replace(change=math.inf)
            if step.change < self.param_groups[0]["tol"]:
                self._pass.check_not_clipped()
            self.status.record(step, self._tolerance(), settled=not self._recalibrate(estimate))
            self.status.damping = evidence.relaxed(self.status, self.l2)
            self._inverse = None
            self._pass = self._pass.next_pass()
        return result

    def _tolerance(self) -> float:
        """By default, a loss that ignores outliers stops at a step that is small beside the weights' error."""
        tol = self.param_groups[0]["tol"]
        if self._has_own_tol or not isinstance(self.rule, QuasiNewton):
            return tol
        return max(tol, evidence.negligible_step(self.criterion, self.layer, self.hessian, self.status))

    def _estimate(self) -> evidence.Estimate | None:
        if self.noise is None or self.status.recalibrations >= evidence.MOST_RECALIBRATIONS:
            return None
        census = self._pass.census(self.distributed)
        present = evidence.Estimate(self.noise, self.l2, self.status.mean_weight)
        found = evidence.estimate(present, census, self.layer, self.rule, self.hessian, self.status)
        return found if found is None or self._learns_l2 else found._replace(l2=self.l2)

    def _recalibrate(self, estimate: evidence.Estimate | None) -> bool:
        """Change the objective, if the new estimates are worth it."""
        if estimate is None or not isinstance(self.criterion, AdaptiveLoss):
            return False
        if not estimate.differs_from(self.criterion.noise, self.l2, self.hessian):
            return False
        self.criterion.noise, l2, self.status.mean_weight = estimate
        self._set_l2(l2)
        self.status.recalibrations += 1
        self.rule.forget(same_hessian=True)
        return True

    @torch.no_grad()
    def update(self, loader: Iterable[Any], forgetting: float = 1.0) -> None:
        """Correct fitted weights with new ``(x, target)`` chunks, at a cost that is free of the history.

        If it fails, nothing has changed.

        Args:
            loader: The new chunks.
            forgetting: The weight that all earlier frames keep, in (0, 1].
        """
        if isinstance(self.rule, PaperAlgorithm):
            raise InputError("Algorithm 1 has no online form. Fit with the default algorithm to update later.")
        self.layer.check_trainable()
        self._notice_edits()
        history = online.History(self.layer.matrix(), self.hessian, self.status.n_frames, self._inverse)
        rule = copy.copy(self.rule)
        with own_precision(self.layer.weight.device.type):
            history = online.absorb(history.faded(forgetting), loader, self.layer, self.criterion, rule)
        self.layer.assign(history.weights)
        rule.forget(same_hessian=False)
        _, self._hessian, self.status.n_frames, self._inverse = history
        self.rule = rule
        self._set_l2(history.hessian.ridge * self.status.mean_weight)

    def restart_from(self, weights: Tensor) -> None:
        """Go on from other weights (with the bias as a last column) after the targets have changed."""
        self.layer.assign(self.rule.start(weights))
        self.rule.forget(same_hessian=True)
        self.status.converged, self.status.settled_steps, self.status.recalibrations = False, 0, 1

    def release_memory(self) -> None:
        """Let go of the gradients and past steps, which take several times the space of the weights."""
        self.rule.forget(same_hessian=False)
        self.zero_grad()
        self._pass = MirroredAccumulator(self.layer, self.criterion)

    def state_dict(self, *, resumable: bool = True) -> dict[str, Any]:
        """The state. With ``resumable=False`` it leaves out past steps, which :meth:`update` does not need."""
        self._notice_edits()
        # Kept apart from the per-parameter state, which torch would cast to the parameters' dtype.
        return super().state_dict() | {"hape": state.pack(self, resumable)}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        state.check(self, state_dict.get("hape"))
        super().load_state_dict({name: state_dict[name] for name in ("state", "param_groups")})
        self._own_loss = OwnLossCheck()
        state.unpack(self, state_dict["hape"])

    def __getstate__(self) -> dict[str, Any]:
        # torch keeps only the parameter groups, which would leave a copy without its Hessian.
        return {name: value for name, value in vars(self).items() if not callable(value) or name == "criterion"}
