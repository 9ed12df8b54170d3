"""The default solver: feeds teacher-forced chunks to :class:`HAPE`."""

from collections.abc import Iterable, Iterator
from typing import Any

import torch
from torch import Tensor

from cornn_lightning.data.chunk import Chunk
from cornn_lightning.data.trials import Trials
from cornn_lightning.errors import InputError
from cornn_lightning.memory import available_memory
from cornn_lightning.model import DynamicalModel
from cornn_lightning.optim import HAPE, AdaptiveLoss, ZeroDiagonal, evidence
from cornn_lightning.optim.gradient import Prepared
from cornn_lightning.optim.layer import Samples
from cornn_lightning.optim.losses import has_missing
from cornn_lightning.solvers import refinement, time_constants, units
from cornn_lightning.solvers.base import Outcome, Pass, Settings, Solver, Step
from cornn_lightning.solvers.despike import despike

_CACHE_BYTES, _CACHE_SHARE = 400 * 2**20, 0.25  # on a CPU, and of what is free on an accelerator
_ALPHA_ROUNDS, _FEWEST_TO_DAMP = 12, 20
_SETTLED_ALPHA, _SETTLED_STRAGGLER = 3e-3, 5e-2
# While alpha is wrong, the very samples that could correct it look like outliers, so these are judged more mildly.
_FIRST_OUTLIER_SCALE, _LAST_OUTLIER_SCALE = 0.3, 0.02


class HapeSolver(Solver):
    """HAPE, with a cleaned start, a cache of prepared chunks, and the estimation of alpha and the units."""

    optimizer: HAPE

    def __init__(self, model: DynamicalModel, settings: Settings) -> None:
        super().__init__(model, settings)
        if settings.learn_limits and (model.bias is None or model.stride > 1 or settings.algorithm == "paper"):
            raise InputError(
                "normalize='fitted' needs bias=True, stride=1 and the default algorithm. Use 'range'."
            )
        if settings.learn_alpha and (model.stride > 1 or settings.algorithm == "paper"):
            raise InputError("alpha='auto' needs stride=1 and the default algorithm. Give alpha, or use fit().")
        self._remembered: dict[str, Tensor] = {}
        self._earlier: HapeSolver | None = None
        self._spans: list[tuple[int, int, int]] = []  # of the trials, if a later run may go on from this one
        self._is_common = self._learns_units = False
        self._fallback: Tensor | None = None  # each neuron's own guess, until a common alpha is confirmed
        self._last_move: Tensor | None = None
        self._cache: dict[int, Prepared] = {}
        self._cached_bytes = 0
        self._alpha_rounds_left, self._outlier_scale = 0, 0.0
        self.create_optimizer(distributed=False)

    @property
    def loss_name(self) -> str:
        """The loss asked for. ``"auto"`` is the adaptive one, unless the paper's settings are in use."""
        settings = self.settings
        if settings.loss != "auto":
            return settings.loss
        if self.model.stride > 1:
            return "l2"
        return "adaptive" if settings.outlier_threshold == "auto" and settings.algorithm != "paper" else "weighted"

    def options(self) -> tuple[str, ...]:
        has_constraints = any(type(item) is not ZeroDiagonal for item in self.settings.constraints)
        has_admm = has_constraints or self.settings.algorithm == "paper"
        has_threshold = self.loss_name in ("weighted", "huber")
        return ("algorithm", "lr", *["rho"] * has_admm, *["outlier_threshold"] * has_threshold)

    def new_optimizer(self, parameters: Iterable[Any], constraints: list[Any], **options: Any) -> HAPE:
        """HAPE with the model's settings."""
        settings, threshold = self.settings, self.settings.outlier_threshold
        optimizer = HAPE(
            parameters,
            settings.l2,
            loss=self.loss_name,
            constraints=constraints,
            rho=settings.rho,
            outlier_threshold=1.0 if isinstance(threshold, str) else threshold,
            algorithm=settings.algorithm,
            tol=settings.tol,
            lr=1.0 if settings.lr is None else settings.lr,
            **options,
        )
        optimizer.checks_targets = False
        return optimizer

    def create_optimizer(self, distributed: bool) -> HAPE:
        model, settings = self.model, self.settings
        constraints = settings.constraints + [ZeroDiagonal()] * (not settings.self_connections)
        options = {"constrained_columns": model.n_neurons, "gain": self.gain(), "distributed": distributed}
        self.optimizer = self.new_optimizer(model.layer.parameters(), constraints, **options)
        self._clear_cache()
        return self.optimizer

    def fitted_optimizer(self) -> HAPE | None:
        optimizer, saved, weight = self.optimizer, self.saved_optimizer, self.model.recurrent_weight
        hessian = optimizer.hessian if optimizer.initialized else None
        if hessian and (hessian.dtype, hessian.covariance.device) != (weight.dtype, weight.device):
            saved = optimizer.state_dict()
        if saved is not None:
            self.create_optimizer(distributed=False).load_state_dict(saved)
            self.saved_optimizer = None
        return self.optimizer if self.optimizer.initialized else None

    def release_memory(self) -> None:
        self.optimizer.release_memory()

    @property
    def can_be_wide(self) -> bool:
        is_plain = not self.settings.constraints and self.settings.algorithm != "paper"
        return is_plain and self.settings.init in ("auto", "least_squares")

    def calibrate(self, trials: Trials) -> None:
        model, self._spans = self.model, trials.spans
        self._learns_units = self.settings.learn_limits
        if self._learns_units and self._earlier is not None:
            model.measurement.take_units(self._earlier.model.measurement)
        # Where the frames are the regressors, models of the same trials have the same Gram matrix.
        if model.stride == 1:
            key = ("regressors", model.measurement.units, model.bias is None, model.network.dtype)
            self._remembered = trials.remember(key, dict)

    def warm_start(self, other: DynamicalModel) -> None:
        solver = getattr(other, "solver", None)
        self._earlier = solver if type(solver) is type(self) and not other.state_estimate.has_memory else None

    def objective(self) -> tuple[str, float]:
        return self.loss_name, self.optimizer.l2

    def outcome(self) -> Outcome:
        optimizer, status = self.optimizer, self.optimizer.status
        noise = (optimizer.noise if status.recalibrations else None) or ()
        directions = optimizer.hessian.constrained_directions()
        found = Outcome(self.loss_name, optimizer.l2, status.iterations, directions, *noise)
        return found._replace(has_common_alpha=self._is_common)

    def start(self, chunks: Pass) -> None:
        earlier, self._earlier = self._earlier, None
        if self.settings.learn_alpha or self._learns_units:
            self.guess_alpha(chunks, self.optimizer.distributed, earlier)
        if earlier is not None and (added := self._added_to(earlier)):
            samples = (self._cleaned(self.model.teacher_force(chunk)) for chunk in self.chunks_of(added))
            self.optimizer.go_on_from(earlier.optimizer, self._regression(chunks), samples)
        else:
            self._initialize(chunks, self._remembered.get("gram"))
            if earlier is not None and not self._alpha_rounds_left and not self.optimizer.status.damping:
                self.optimizer.calibrate_as(earlier.optimizer)
        self._remembered["gram"] = self.optimizer.hessian.covariance
        self._remembered = {}
        if self.optimizer.status.damping or self.optimizer.noise is None:
            self._spans = []

    def _added_to(self, earlier: "HapeSolver") -> Trials | None:
        """The frames that an earlier run lacked, if that was this very regression, costly and undamped."""
        ours, theirs = self.model, earlier.model
        is_plain = self.can_be_wide and self.optimizer.noise is not None and not self._alpha_rounds_left
        if not (earlier._spans and is_plain and ours.n_neurons >= evidence.COSTLY):
            return None
        trials = self.training_trials()
        added = trials.without(earlier._spans)
        is_whole = added and added.n_pairs() + earlier.optimizer.status.n_frames == trials.n_pairs()
        is_same = ours.measurement.units == theirs.measurement.units and ours.dynamics == theirs.dynamics
        return added if is_whole and is_same else None

    def _initialize(self, chunks: Pass, covariance: Tensor | None) -> None:
        if self.settings.init == "random":
            self.randomize()
        least_squares = self.settings.init in ("auto", "least_squares")
        # A start that is spoiled by a wrong alpha is no better for damping, and a short run would end under it.
        damped = (self._is_common or not self._alpha_rounds_left) and self.max_iterations >= _FEWEST_TO_DAMP
        samples = self.start_samples(chunks)
        self.optimizer.initialize(samples, least_squares=least_squares, covariance=covariance, damped=damped)

    def guess_alpha(self, chunks: Pass, distributed: bool, earlier: "HapeSolver | None" = None) -> None:
        """Set the start for ``alpha="auto"``, and how many rounds may refine it and the units."""
        if earlier is not None:
            alpha, scale = earlier.model.network.alpha, _LAST_OUTLIER_SCALE
            self._is_common, self._fallback = earlier._is_common, earlier._fallback
        else:
            guess, scale = time_constants.first_guess(self.model, chunks, distributed), _FIRST_OUTLIER_SCALE
            common = time_constants.common_alpha(self.model, chunks, guess, distributed)
            alpha, self._fallback = (guess, None) if common is None else (common, guess)
            self._is_common = common is not None
        self._alpha_rounds_left = 0 if self._is_common and self._fallback is None else _ALPHA_ROUNDS
        self._outlier_scale, self._last_move = 0.0 if self._is_common else scale, None
        if self.settings.learn_alpha:
            self._set_alpha(alpha)

    def start_samples(self, chunks: Pass) -> Iterator[Samples]:
        """The regression, with cleaned targets for the least-squares start."""
        return map(self._cleaned, self._regression(chunks))

    def _regression(self, chunks: Pass) -> Iterator[Samples]:
        for chunk in chunks():
            self._prepare(chunk, samples := self.model.teacher_force(chunk))
            yield samples

    def _cleaned(self, samples: Samples) -> Samples:
        cleans = self.settings.init == "auto" and self.settings.algorithm != "paper" and self.loss_name != "l2"
        if has_missing(start := samples.target):
            # A rate that stands still is the best guess at what was not seen.
            start = torch.where(start.isnan(), samples.x[:, : self.model.n_neurons].to(start.dtype), start)
        return samples._replace(start_target=despike(start) if cleans else start)

    def _prepare(self, chunk: Chunk, samples: Samples) -> Prepared | None:
        """Keep a chunk's terms for later passes, as long as they fit in the cache."""
        size = 4 * samples.target.numel() * self.model.recurrent_weight.element_size()
        if chunk.key is None:
            return None
        device = samples.target.device
        room = _CACHE_BYTES if device.type == "cpu" else _CACHE_SHARE * available_memory(device).size
        if self._cached_bytes + size > room:
            return None
        self._cache[chunk.key] = self.optimizer.prepare(*samples[:3])
        self._cached_bytes += size
        return self._cache[chunk.key]

    def begin_epoch(self) -> None:
        self.optimizer.zero_grad()
        if isinstance(self.optimizer.criterion, AdaptiveLoss):
            self.optimizer.criterion.least_outlier_scale = self._outlier_scale

    def train_chunk(self, chunk: Chunk, step: Step) -> None:
        prepared = None if chunk.key is None else self._cache.get(chunk.key)
        if prepared is None:
            samples = self.model.teacher_force(chunk)
            prepared = self._prepare(chunk, samples) or self.optimizer.prepare(*samples[:3])
        self.optimizer.accumulate(prepared)

    def end_epoch(self, chunks: Pass, step: Step) -> dict[str, float]:
        step()
        if (
            self._alpha_rounds_left
            and self.optimizer.status.iterations % 3 == 0
            and not self.optimizer.status.damping
        ):
            with torch.no_grad():
                (self._refine_alpha if self._fallback is None else self._check_common_alpha)(chunks)
        optimizer, status = self.optimizer, self.optimizer.status
        self.note_early_stop(optimizer)
        values = {"change": status.change, "l2": optimizer.l2}
        if status.primal_residual or status.dual_residual:
            values |= {"primal_residual": status.primal_residual, "dual_residual": status.dual_residual}
        if status.damping:
            values["damping"] = status.damping
        if optimizer.noise:
            values |= {"input_noise": optimizer.noise.input, "conversion_noise": optimizer.noise.conversion}
        logged = {f"solver/{name}": value for name, value in values.items()}
        return {"train_residual_before_step": status.mean_squared_residual} | logged

    def note_early_stop(self, optimizer: HAPE) -> None:
        """Tell the user if it was the weights' statistical error, and not ``tol``, that ended the run."""
        if self.settings.tol is None:
            tol = optimizer.param_groups[0]["tol"]
            note = f"It stopped at a step that is small beside the weights' error; tol={tol:g} would go on."
            self.shortcuts = (note,) * (optimizer.converged and optimizer.status.change >= tol)

    @torch.no_grad()
    def confirms_units(self, trials: Trials) -> bool:
        """Whether tanh's limits would stay at -1 and 1, for the neurons whose targets end farthest from those."""
        if self._is_common and self.has_settled_alpha:  # only those limits bound the steps so sharply
            return True
        edges = units.edges_of(self.model, trials)
        optimizer, self.optimizer.distributed = self.optimizer, False  # each process has all these trials
        reach = edges.position.abs().amax(1)
        return refinement.confirms(self.model, optimizer, lambda: self.chunks_of(trials), reach, edges)

    def _check_common_alpha(self, chunks: Pass) -> None:
        """Keep it for good, or start again from each neuron's own guess."""
        guess, self._fallback, iterations = self._fallback, None, self.optimizer.status.iterations
        assert guess is not None
        self._is_common = refinement.confirms(self.model, self.optimizer, chunks, guess)
        if self._is_common:
            self._alpha_rounds_left = 0
            return
        self._outlier_scale = _FIRST_OUTLIER_SCALE
        self._set_alpha(guess)
        self._initialize(chunks, self.optimizer.hessian.covariance)
        self.optimizer.status.iterations = iterations

    def _refine_alpha(self, chunks: Pass) -> None:
        model, optimizer = self.model, self.optimizer
        edges = units.edges_of(model, self.training_trials()) if self._learns_units else None
        linearized = refinement.Refinement(model, optimizer, chunks, self.settings.learn_alpha, edges)
        step = linearized.step(self._last_move)
        self._last_move, change = step.move, step.move.abs().amax(1)[model.measurement.active]
        moving = change.quantile(0.9) > _SETTLED_ALPHA or change.max() > _SETTLED_STRAGGLER
        self._alpha_rounds_left = self._alpha_rounds_left - 1 if moving or self._outlier_scale else 0
        self._outlier_scale = min(self._outlier_scale, max(self._outlier_scale / 3, float(change.max())))
        if self._outlier_scale < _LAST_OUTLIER_SCALE or self._alpha_rounds_left <= _ALPHA_ROUNDS // 3:
            self._outlier_scale = 0.0
        self._set_alpha(step.alpha)
        # With an error of over a tenth, the weights absorb most of a change of alpha, which then drifts upward. If
        # that is the rule, the noise that all neurons share is wrong too, and so are the smaller errors.
        error = step.standard_error[:, 0]
        is_unset = error.clamp(min=error[model.measurement.active].median()) > 0.1
        is_unset |= (step.alpha <= time_constants.SMALLEST_ALPHA) & self.settings.learn_alpha
        model.unset_time_constants, weights = model.neurons_where(is_unset), step.weights
        if self._learns_units:
            limits = units.enclosing(step.limits, model, self.training_trials(), linearized.loss.noise.conversion)
            weights, gram = units.move_limits(model, limits, weights, optimizer.hessian.covariance)
            optimizer.set_hessian(gram, optimizer.hessian.ridge)
            optimizer.rule.forget(same_hessian=False)
        optimizer.restart_from(weights)

    def _set_alpha(self, alpha: Tensor) -> None:
        self.model.network.alpha.copy_(alpha)
        self.optimizer.layer.set_gain(self.gain())
        self._clear_cache()

    def update(self, trials: Trials, forgetting: float) -> None:
        if not self.optimizer.initialized:
            super().update(trials, forgetting)
        self.optimizer.update(map(self.model.teacher_force, self.chunks_of(trials)), forgetting)

    def chunks_of(self, trials: Trials) -> Iterator[Chunk]:
        """All the chunks, on the model's device."""
        model = self.model
        return trials.chunks(model.lookback, model.stride, device=model.alpha.device)

    def finish(self) -> None:
        self._learns_units = False  # later runs keep them
        self._clear_cache()

    def _clear_cache(self) -> None:
        self._cache, self._cached_bytes = {}, 0

    @property
    def has_settled_alpha(self) -> bool:
        return not self._alpha_rounds_left

    @property
    def converged(self) -> bool:
        saved = self.saved_optimizer
        converged = self.optimizer.converged if saved is None else bool(saved["hape"]["status"]["converged"])
        return converged and not self._alpha_rounds_left

    def state_dict(self) -> dict[str, Any]:
        return {
            "alpha_rounds_left": self._alpha_rounds_left,
            "lenience": self._outlier_scale,
            "guess": self._fallback,
            "last_move": self._last_move,
            "learns_units": self._learns_units,
            "shortcuts": list(self.shortcuts),
        }

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self._alpha_rounds_left = state.get("alpha_rounds_left", 0)
        self._outlier_scale, self._learns_units = state.get("lenience", 0.0), state.get("learns_units", False)
        self._last_move = state.get("last_move")
        self._fallback, self.shortcuts = state.get("guess"), tuple(state.get("shortcuts", self.shortcuts))
