"""One model, several experiments, and the parameters that they share."""

import warnings
from collections.abc import Callable, Iterable, Mapping
from contextlib import suppress
from functools import partial
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxtaylor.base.arrays import is_concrete
from jaxtaylor.base.precision import computing_in, converted
from jaxtaylor.calls.arguments import check_count
from jaxtaylor.fitting.design import Design
from jaxtaylor.fitting.doubts import doubts_about_experiments
from jaxtaylor.fitting.estimate import estimate
from jaxtaylor.fitting.experiment import Experiment
from jaxtaylor.fitting.frames import as_frame
from jaxtaylor.fitting.named import read_parameters
from jaxtaylor.fitting.options import check_options
from jaxtaylor.fitting.parameters import Parameter
from jaxtaylor.fitting.precision import in_own_precision, precision, result_dtype, rounded_to
from jaxtaylor.fitting.result import FitResult
from jaxtaylor.model.refusals import check_signature
from jaxtaylor.solution import SolveWarning


class Study:
    """One model, several experiments, and the parameters that they share.

    Every function receives `p`, one dict of the parameters and that experiment's constants. The functions
    are traced here, once; what they close over may change afterwards without effect.

    Args:
        f: The right-hand side `f(t, y, p)`.
        experiments: A list of `Experiment`, or one.
        params: A dict or a Series of `Parameter` or numbers, by name.
        observe: `observe(t, y, p)` returns what can be measured, as a dict by column. By default the state.
        noise: `Normal`, `LogNormal` or `Laplace`, for all columns or in a dict by column. A measured column
            without one is normal, with a fitted parameter `sd_<column>`.
        derive: `derive(p)` returns a dict of further entries for `p`, such as rates at this experiment's
            temperature. It runs once for each solve, not at each call of f.
        **solve_options: Passed to `solve`. `rtol` is by default 1e-8, or 1e-5 with `dtype=jnp.float32`.
            `stops` and `at_stop` apply to each experiment that has none.

    Example:
        >>> runs = [jt.Experiment(a, [1, 2, 3], [a / 2, a / 4, a / 8]) for a in (1.0, 5.0)]
        >>> study = jt.Study(lambda t, y, p: -p["k"] * y, runs, {"k": 1.0}, noise=jt.Normal(0.01))
        >>> round(float(study.fit().params["k"]), 4)
        0.6931
    """

    def __init__(
        self,
        f: Callable[[Any, Any, Any], Any],
        experiments: Experiment | Iterable[Experiment],
        params: Any,
        *,
        observe: Callable[[Any, Any, Any], Any] | None = None,
        noise: Any = None,
        derive: Callable[[Any], Any] | None = None,
        **solve_options: Any,
    ) -> None:
        for name in ("t0", "lloq", "settle", "constants"):
            if name in solve_options:
                raise TypeError(f"{name} belongs to each jt.Experiment, or to Experiment.from_table.")
        for name in ("starts", "seed", "optimizer", "max_iterations", "progress"):
            if name in solve_options:
                raise TypeError(f"{name} is an option of study.fit.")
        check_options(solve_options, Study, "Study")
        given = tuple(experiments) if isinstance(experiments, Iterable) else (experiments,)
        if not given or isinstance(experiments, Mapping) or not all(isinstance(e, Experiment) for e in given):
            raise TypeError(
                "experiments must be a list of jt.Experiment. For a table, use Experiment.from_table."
            )
        if observe is not None:
            check_signature(observe, "observe", ("t", "y", "p"))
        if derive is not None:
            check_signature(derive, "derive", ("p",))
        for experiment in given:
            if callable(experiment.y0) and jax.tree_util.all_leaves([experiment.y0]):
                check_signature(experiment.y0, "y0", ("p",))
        self._experiments = given
        build = partial(Design, f, given, read_parameters(params), observe, noise, derive, solve_options)
        with precision(solve_options):
            self._design = _preferring_floats(build, given)
            doubts = list(doubts_about_experiments(self._design))
        for doubt in doubts:
            warnings.warn(doubt, UserWarning, stacklevel=2)

    @property
    def _solve_options(self) -> dict[str, Any]:
        return self._design._options

    @property
    def experiments(self) -> tuple[Experiment, ...]:
        """The experiments, in the order of the values of a per-experiment parameter."""
        return self._experiments

    @property
    def parameters(self) -> dict[str, Parameter]:
        """Every parameter by name, with the fitted sizes of the default noise."""
        return dict(self._design.space.parameters)

    @property
    def start(self) -> dict[str, Array]:
        """The starting values of the free parameters."""
        space = self._design.space
        return self._on_device(space.as_tree(space.numbers(space.start)))

    def _on_device(self, values: dict[str, np.ndarray]) -> dict[str, Array]:
        real = result_dtype(self._solve_options)
        with jax.ensure_compile_time_eval(), precision(self._solve_options):
            return dict(zip(values, rounded_to(real, jax.device_put(list(values.values()))), strict=True))

    def nll(self, params: Any) -> Array:
        """The negative log-likelihood with all its constants, without priors; infinite if a solve fails.

        It is a pure JAX function, for `grad`, `vmap`, optax or NumPyro, and is compiled already.

        Args:
            params: A value for each free parameter, like `start`. Fixed ones may be overridden too.
        """
        return self._total(lambda objective: objective, params)

    def log_prior(self, params: Any) -> Array:
        """The sum of the log priors of the free parameters, as a pure JAX function. Bounds play no part."""
        return self._total(lambda objective: objective.priors, params)

    def _total(self, part: Callable[[Any], Any], params: Any) -> Array:
        real = result_dtype(self._solve_options)
        with precision(self._solve_options):
            own, values = part(self._design.objective), self._design.space.read(params)
        # The caller may transform it further, so its program has to keep its precision by itself.
        with computing_in(self._design.space.dtype):
            total = own.total(values)
        return converted(total, real)

    @in_own_precision
    def predict(self, params: Any) -> Any:
        """The model's value for each measurement, in the order given.

        Args:
            params: As for `nll`, but the sizes of the noise may be left out.

        Returns:
            A data frame, or without pandas a dict of columns: `experiment`, `time`, `observable`, `measured`
            and `predicted`. If a solve fails, what it did not reach is NaN and a `SolveWarning` is issued.
        """
        design, space, entries = self._design, self._design.space, self._design.entries
        values = space.read(params, optional=design.only_in_noise)
        if not all(map(is_concrete, values)):
            raise TypeError("predict returns a table, so it runs on the host. Under jit or grad use nll.")
        fixed = [None if leaf.free else np.asarray(x) for x, leaf in zip(values, space.leaves, strict=True)]
        simulation = design.simulate(space.flatten(dict(zip(space.parameters, values, strict=True))), fixed)
        if reason := design.explain_solves(simulation):
            warnings.warn(f"At these params {reason}", SolveWarning, stacklevel=3)
        elif doubt := design.explain_doubts(simulation):
            warnings.warn(doubt, SolveWarning, stacklevel=3)
        return as_frame(
            {
                "experiment": _column(design.names)[entries.experiment],
                "time": entries.time.copy(),
                "observable": _column(design.column_labels)[entries.column],
                "measured": entries.measured.copy(),
                "predicted": entries.pick(simulation.table[0, ..., 0]),
            }
        )

    def fit(
        self,
        *,
        starts: int = 1,
        seed: int = 0,
        optimizer: Any = None,
        max_iterations: int = 1000,
        progress: bool = False,
    ) -> FitResult:
        """Find the parameters that minimise `nll - log_prior`, and estimate their uncertainty.

        The starts run on all cores. Under `jax.distributed` they are divided among the processes, all of
        which must make this call, and get the same result. An interrupt returns the best point so far.

        Args:
            starts: The first begins at `start`, and the others at random values within the bounds.
            seed: For those values.
            optimizer: Any optax optimiser; it sees a dict like `start`, in logarithms where `log` is set.
                By default a trust-region Gauss-Newton method.
            max_iterations: Give up a start after this many steps. With 0 it is only evaluated.
            progress: Show a bar on standard error.

        Returns:
            The `FitResult` of the best start. If that did not converge, a `SolveWarning` is issued.
        """
        if isinstance(seed, bool) or not isinstance(seed, int | np.integer) or seed < 0:
            raise ValueError(f"seed must be a whole number that is not negative, not {seed!r}.")
        with precision(self._solve_options):
            result = estimate(
                self._design, optimizer, max_iterations, progress, check_count(starts, "starts"), int(seed)
            )
        return result._for_caller(result_dtype(self._solve_options))

    def __repr__(self) -> str:
        design = self._design
        return (
            f"Study({len(design.experiments)} experiments, {len(design.entries.time)} measurements, "
            f"{design.space.size} free parameters)"
        )


def _preferring_floats(build: Callable[..., Design], experiments: Iterable[Experiment]) -> Design:
    """A whole dose or temperature could overflow, so it stays an integer only if the model needs that."""
    constants = (item for experiment in experiments for item in experiment.constants.items())
    if whole := {name for name, value in constants if value.dtype.kind == "i" and value.ndim == 0}:
        with suppress(TypeError, IndexError, ValueError):
            design = build(whole)
            design.objective  # noqa: B018
            return design
    return build()


def _column(names: list[Any]) -> np.ndarray:
    if all(type(name) is int for name in names):
        return np.array(names)
    return np.fromiter(names, object, len(names))
