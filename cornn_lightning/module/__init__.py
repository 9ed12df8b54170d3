"""The LightningModule: its arguments here, and its hooks in a file for each job."""

import inspect
from typing import Any

import torch

from cornn_lightning.data.checks import check_memory, positive_integer
from cornn_lightning.errors import InputError
from cornn_lightning.evaluation.metrics import ForecastError
from cornn_lightning.model.dynamics import as_alpha
from cornn_lightning.model.low_rank import checked_rank
from cornn_lightning.model.measurement import NORMALIZATIONS
from cornn_lightning.model.nuisance import checked_term
from cornn_lightning.model.sensors import checked_decay
from cornn_lightning.module.arguments import FIRST_ALPHA, Arguments
from cornn_lightning.module.training import Training
from cornn_lightning.module.validation import Validation
from cornn_lightning.optim.constraints import as_constraints
from cornn_lightning.optim.settings import check_choice, non_negative
from cornn_lightning.solvers.base import INITS


class CORNN(Training, Validation, Arguments):
    """A recurrent network with one unit for each recorded neuron, trained by teacher forcing.

    One epoch is one solver iteration, and training stops by itself when the solver has converged. By default the
    activity is taken as rates in about [-1, 1]. :func:`fit` only chooses these arguments. An edit of
    ``hparams`` takes effect in the next run of a Trainer, or is refused there.

    Args:
        n_neurons: The recorded neurons.
        n_inputs: The external inputs.
        alpha: ``dt / tau``: one number, one for each neuron, or ``"auto"`` to estimate them.
        dynamics: ``"rate"`` or ``"current"``: what leaks.
        bias: Whether each neuron has a constant input.
        solver: ``"hape"``, or a baseline: ``"newton"``, ``"adam"``, ``"sgd"``, ``"bptt"`` or ``"force"``.
        loss: For HAPE, ``"auto"`` is ``"adaptive"``, or the paper's ``"weighted"`` if ``outlier_threshold``
            or ``algorithm="paper"`` is given.
        l2: The paper's lambda, per frame.
        self_connections: Whether a neuron may connect to itself.
        constraints: On the recurrent weights; see :mod:`cornn_lightning.optim.constraints`.
        init: ``"least_squares"``, ``"random"``, or ``"current"`` to keep the weights. ``"auto"`` is least
            squares, for HAPE on targets cleaned of isolated outliers.
        outlier_threshold: As for :class:`HAPE`; ``"auto"`` is 1.
        algorithm: As for :class:`HAPE`.
        rho: As for :class:`HAPE`.
        tol: As for :class:`HAPE`; 0 never stops early.
        lr: The step length or learning rate; each solver has its own default.
        teacher_forcing: For BPTT and FORCE, the probability that a step starts from the recorded frame.
        stride: Train on pairs this many frames apart, which withstands measurement noise. With
            ``measurement="filtered"``, ``"auto"`` takes the time scale at which the coupling shows best.
        dt: The frame interval in seconds, if known.
        seed: For the random start and for BPTT's teacher forcing.
        measurement: ``"exact"``: the recording is the rates. ``"gaussian"``, ``"calcium"`` or ``"poisson"``
            (spike counts): the rates behind its noise are fitted too. ``"filtered"``: the network starts from a
            causal filter of each neuron's past, which also follows drift. A subclass of
            :class:`cornn_lightning.model.Gaussian` adds a kind of your own.
        normalize: Set the units from the first training data, and set silent neurons aside. ``"range"``
            brings each neuron to [-1, 1], and ``"fitted"`` goes on from there to the units in which exact rates
            are those of tanh. ``"standard"`` goes by the deviation, ``"inputs"`` standardises the inputs alone,
            ``True`` takes what suits the measurement, and ``False`` keeps the units. ``"auto"`` is ``True``,
            except that exact rates are not looked at.
        indicator_decay: For ``"calcium"``, the indicator's time constant: in seconds if ``dt`` is known, and else
            in frames. By default, or with ``"auto"``, it is estimated.
        horizon: Up to how many frames ahead a noisy model's forecasts are calibrated. The weights ignore it.
        reproduce: Refine the network until it runs free through whole trials. It needs ``measurement="gaussian"``,
            ``"calcium"`` or ``"poisson"``.
        drift: Whether each neuron has a slow baseline of its own, with bleaching: ``"auto"``, ``True`` or
            ``False``.
        artefacts: How many signals are added to the traces of many neurons, as motion and neuropil are:
            ``"auto"``, a count or ``False``.
        hidden_inputs: How many unrecorded signals drive the neurons: ``"auto"``, a count or ``False``.
        rank: A count gives a low-rank network, ``W = M N^T``, which describes the population's dynamics and not
            its wiring. It always has leaky currents, one alpha, a bias and self-connections, and its default
            measurement is ``"poisson"`` for spike counts and else ``"gaussian"``.
        gating: At low rank, each input also scales the connections, as a velocity does that turns a bump.
    """

    def __init__(
        self,
        n_neurons: int,
        n_inputs: int = 0,
        *,
        alpha: Any = 0.1,
        dynamics: str = "rate",
        bias: bool = False,
        solver: str = "hape",
        loss: str = "auto",
        l2: float | str = "auto",
        self_connections: bool = False,
        constraints: Any = None,
        init: str = "auto",
        outlier_threshold: float | str | None = "auto",
        algorithm: str = "accelerated",
        rho: float | None = None,
        tol: float | None = None,
        lr: float | None = None,
        teacher_forcing: float | None = None,
        stride: int | str = 1,
        dt: float | None = None,
        seed: int = 0,
        measurement: str = "exact",
        normalize: bool | str = "auto",
        indicator_decay: float | str | None = None,
        horizon: int = 10,
        reproduce: bool = False,
        drift: bool | str = "auto",
        artefacts: int | str = "auto",
        hidden_inputs: int | str = "auto",
        rank: int | str | None = "full",
        gating: bool = False,
    ) -> None:
        given = dict(locals())
        # Arguments are made plain before Lightning records them: a NumPy scalar would break safe loading.
        n_neurons, n_inputs = positive_integer("n_neurons", n_neurons), positive_integer("n_inputs", n_inputs, 0)
        horizon, seed = positive_integer("horizon", horizon), positive_integer("seed", seed, 0)
        stride = stride if stride == "auto" and measurement == "filtered" else positive_integer("stride", stride)
        indicator_decay = checked_decay(indicator_decay, measurement)
        drift, artefacts = checked_term("drift", drift, n_neurons), checked_term("artefacts", artefacts, n_neurons)  # type: ignore[assignment]
        hidden_inputs = checked_term("hidden_inputs", hidden_inputs, n_neurons)
        bias, self_connections, reproduce = bool(bias), bool(self_connections), bool(reproduce)
        dynamics, solver, loss, init, algorithm = map(str, (dynamics, solver, loss, init, algorithm))
        if (rank := checked_rank(rank, n_neurons)) == "auto":
            raise InputError("rank='auto' chooses on held-out data, which fit does. Use fit, or give a count.")
        if isinstance(gating, str):
            raise InputError("gating='auto' chooses on held-out data, which fit does. Give True or False.")
        if (gating := bool(gating)) and (rank == "full" or not n_inputs):
            raise InputError("gating needs inputs and a low rank. Give those, or leave out gating.")
        if rank != "full":
            dynamics, bias, self_connections = "current", True, True
        l2, outlier_threshold = _plain("l2", l2), _plain("outlier_threshold", outlier_threshold)
        rho, tol, lr, dt = _plain("rho", rho), _plain("tol", tol), _plain("lr", lr), _plain("dt", dt)
        teacher_forcing = _plain("teacher_forcing", teacher_forcing)
        learn_alpha = isinstance(alpha, str) and alpha == "auto"
        if not learn_alpha:
            alpha = as_alpha(alpha, n_neurons).tolist()
            alpha = alpha[0] if len(set(alpha)) == 1 else alpha
        measurement = str(measurement)
        normalize = str(normalize) if isinstance(normalize, str) else bool(normalize)
        if isinstance(normalize, str):
            check_choice("normalize", normalize, ("auto", *NORMALIZATIONS))
        check_choice("init", init, INITS)
        if rank == "full":
            check_memory(n_neurons, n_inputs, n_frames=0)

        first_alpha, first_stride = FIRST_ALPHA if learn_alpha else alpha, 1 if isinstance(stride, str) else stride
        with torch.device("cpu"):  # a Trainer, or `to`, moves it as a whole
            super().__init__(
                n_neurons,
                n_inputs,
                alpha=first_alpha,
                dynamics=dynamics,
                bias=bias,
                stride=first_stride,
                dt=dt,
                rank=None if isinstance(rank, str) else rank,
                gating=gating,
            )
            self.errors = torch.nn.ModuleDict({stage: ForecastError(n_neurons) for stage in ("val", "test")})
        names = [name for name in inspect.signature(CORNN).parameters if name != "constraints"]
        self.save_hyperparameters(*(names if self._is_built_as_part() else ()), ignore=["constraints"])
        # Under LightningCLI, Lightning 2.5.0 leaves out arguments that are linked from the data.
        self.hparams.update(n_neurons=n_neurons, n_inputs=n_inputs)
        self.automatic_optimization = False
        self.logged_iterations = []
        self._record_arguments(given, {name: value for name, value in locals().items() if name in names})
        with torch.device("cpu"):
            self._build_solver(as_constraints(constraints))

    def _checked_arguments(self, arguments: dict[str, Any]) -> dict[str, Any]:
        return CORNN(**arguments, constraints=self.solver.settings.constraints)._arguments

    def untrained_twin(self) -> "CORNN":
        """A new model with these units, time constants, stride and l2, so that its weights are comparable."""
        arguments = self._arguments | {"normalize": False, "init": "auto"}
        fixed: dict[str, Any] = {"alpha": self.network.alpha, "stride": self.stride, "dt": self.dt}
        if self.measurement.indicator:
            fixed["indicator_decay"] = -(self.dt or 1) / float(self.measurement.indicator.log())
        if self.rank is not None and self.measurement.counts:
            fixed["measurement"] = "poisson"
        if arguments["measurement"] == "filtered":
            fixed["l2"] = self.objective()[2]
        twin = CORNN(**(arguments | fixed), constraints=self.solver.settings.constraints)
        if self.network.dtype == torch.float64:
            twin.double()
        twin.measurement.load_state_dict(self.measurement.state_dict())
        twin.measurement.noise.zero_()  # a joint model with noise levels would start as if it had been fitted
        twin.neuron_ids, twin.sessions, twin._has_units = self.neuron_ids, self.sessions, True
        return twin


load = CORNN.load


def cornn_in(module: torch.nn.Module) -> CORNN:
    """The module itself, or the one ``CORNN`` that is a part of it."""
    if isinstance(module, CORNN):
        return module
    found = [part for part in module.modules() if isinstance(part, CORNN)]
    if len(found) != 1:
        raise InputError(
            f"This callback scores one CORNN, and {type(module).__name__} holds {len(found)}. Leave the callback "
            "out, and log the scores of cornn_lightning.evaluation yourself."
        )
    return found[0]


def _plain(name: str, value: Any) -> Any:
    if isinstance(value, str) and value == "auto":
        if name not in ("l2", "outlier_threshold"):
            raise InputError(f"{name} must be a number or None; got 'auto'.")
        return "auto"
    if name == "outlier_threshold" and value == float("inf"):
        return None
    return None if value is None else non_negative(name, value)
