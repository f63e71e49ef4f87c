"""One model, several experiments, and the parameters that they share."""

import inspect
import os
import warnings
from collections.abc import Hashable, Iterable, Mapping, Sequence
from copy import copy
from pathlib import Path
from typing import Any, Self

import numpy as np
from jax import Array

from jaxtaylor.base.arrays import is_concrete
from jaxtaylor.base.precision import computing_in, converted
from jaxtaylor.fitting.ambiguities import refuse_ambiguities
from jaxtaylor.fitting.assembly import Design, Parts, design_of
from jaxtaylor.fitting.data.cells import Frame, as_frame, copied
from jaxtaylor.fitting.data.experiment import Experiment
from jaxtaylor.fitting.estimation import estimate
from jaxtaylor.fitting.failures import explain_noise, explain_solves
from jaxtaylor.fitting.inference.estimate import Estimate
from jaxtaylor.fitting.objective import LikelihoodObjective
from jaxtaylor.fitting.options import check_options, check_seed, check_settings, check_units
from jaxtaylor.fitting.parameters.parameter import Parameter, read_parameters
from jaxtaylor.fitting.precision import on_device, precision, result_dtype
from jaxtaylor.fitting.result import FitResult, gives_predictions
from jaxtaylor.fitting.simulate.simulator import Simulation
from jaxtaylor.fitting.stored import documents, earlier, results
from jaxtaylor.fitting.tracing import Function, PyTree
from jaxtaylor.model.refusals import check_signature
from jaxtaylor.solution import SolveWarning

# A study gives the loss of a saved result if it agrees within this, plus the second share of it.
SAME_LOSS = 1e-2, 1e-5


class Study:
    """One model, several experiments, and the parameters that they share.

    Every function receives `p`, one dict of the parameters and that experiment's constants. The functions
    are traced here, once; what they close over may change afterwards without effect.

    Args:
        f: The right-hand side `f(t, y, p)`.
        experiments: A list of `Experiment`, or one.
        params: A dict or a Series of `Parameter` or numbers, by name; or lmfit's `Parameters`.
        observe: `observe(t, y, p)` returns what can be measured, as a dict by column. By default the state.
        noise: `Normal`, `LogNormal`, `Laplace`, `StudentT`, `Poisson`, `NegativeBinomial` or `Noise`, for all
            columns or in a dict by column. A measured column without one is normal, with a fitted parameter
            `sd_<column>`.
        derive: `derive(p)` returns a dict of further entries for `p`, such as rates at this experiment's
            temperature. It runs once for each solve, not at each call of f.
        units: Labels for axes and tables, by the name of a column, of a parameter, or "time". Nothing is
            converted.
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
        f: Function,
        experiments: Experiment | Iterable[Experiment],
        params: PyTree,
        *,
        observe: Function | None = None,
        noise: Any = None,
        derive: Function | None = None,
        units: Mapping[str, str] | None = None,
        **solve_options: Any,
    ) -> None:
        for name in solve_options:
            if name in ("t0", "lloq", "settle", "constants"):
                raise TypeError(f"{name} belongs to each jt.Experiment, or to Experiment.from_table.")
            if name in inspect.signature(Study.fit).parameters:
                raise TypeError(f"{name} is an option of study.fit.")
        check_options(solve_options, Study, "Study")
        given = list(experiments) if isinstance(experiments, Iterable) else [experiments]
        if not given or isinstance(experiments, Mapping) or not all(isinstance(e, Experiment) for e in given):
            raise TypeError(
                "experiments must be a list of jt.Experiment. For a table, use Experiment.from_table."
            )
        if observe is not None:
            check_signature(observe, "observe", ("t", "y", "p"))
        if derive is not None:
            check_signature(derive, "derive", ("p",))
        params, units = read_parameters(params), check_units(units)
        parts = Parts(f, given, params, observe, copied(noise), derive, units, copied(solve_options))
        self._design, self._real = design_of(parts), result_dtype(solve_options)
        with precision(self._design.dtype):
            refuse_ambiguities(self._design)

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        if not isinstance(self._design, Design):
            self._design, self._real = earlier.design_source(self._design)(), np.dtype(np.float32)

    @property
    def experiments(self) -> tuple[Experiment, ...]:
        """Copies of the experiments, in the order of the values of a per-experiment parameter."""
        return tuple(map(copy, self._design.experiments))

    @property
    def parameters(self) -> dict[str, Parameter]:
        """Every parameter by name, with the fitted sizes of the default noise."""
        return {name: copy(x) for name, x in self._design.space.parameters.items()}

    @property
    def start(self) -> dict[str, Array]:
        """The starting values of the free parameters."""
        values = self._start_values()
        return dict(
            zip(values, on_device(result_dtype(self._design.options), list(values.values())), strict=True)
        )

    def _start_values(self) -> dict[str, np.ndarray]:
        space = self._design.space
        return space.free_values(space.numbers(space.start))

    def nll(self, params: PyTree) -> Array:
        """The negative log-likelihood with all its constants, without priors; infinite if a solve fails.

        It is a pure JAX function, for `grad`, `vmap`, optax or NumPyro, and is compiled already.

        Args:
            params: A value for each free parameter, like `start`. Fixed ones may be overridden too.
        """
        return self._traced(self._design.objective.total, params)

    def log_prior(self, params: PyTree) -> Array:
        """The sum of the log priors of the free parameters, as a pure JAX function. Bounds play no part."""
        return self._traced(self._design.objective.priors.total, params)

    def _traced(self, function: Function, params: PyTree) -> Array:
        design, real = self._design, result_dtype(self._design.options)
        with precision(design.dtype):
            values = design.space.read(params)
        # The caller may transform it further, so its program has to keep its precision by itself.
        with computing_in(design.dtype):
            total = function(values)
        return converted(total, real)

    def _simulation(self, params: PyTree, optional: list[str]) -> Simulation:
        design, space = self._design, self._design.space
        values = space.read(params, optional)
        if not all(map(is_concrete, values)):
            raise TypeError("predict and simulate run on the host. Under jit or grad use nll.")
        return design.simulate(
            space.flatten(dict(zip(space.parameters, values, strict=True))), list(map(np.asarray, values))
        )

    def predict(self, params: PyTree) -> Frame:
        """The model's value for each measurement, in the order given.

        Args:
            params: As for `nll`, but the sizes of the noise may be left out.

        Returns:
            A data frame, or without pandas a dict of columns: `experiment`, `time`, `observable`, `measured`
            and `predicted`. If a solve fails, what it did not reach is NaN and a `SolveWarning` is issued.
        """
        design, entries = self._design, self._design.entries
        with precision(design.dtype):
            simulation = self._simulation(params, design.only_in_noise)
        reason = explain_solves(design, simulation)
        if doubt := f"At these params {reason}" if reason else explain_noise(design, simulation):
            warnings.warn(doubt, SolveWarning, stacklevel=2)
        return as_frame(
            {
                "experiment": _column(design.names)[entries.experiment],
                "time": entries.time,
                "observable": _column(design.columns.labels)[entries.column],
                "measured": entries.measured,
                "predicted": entries.pick(simulation.values[..., 0]),
            }
        )

    def simulate(self, params: PyTree, seed: int = 0) -> Self:
        """The same study with simulated measurements. Its gaps, limits and starts stay as they are.

        Args:
            params: The true values, as for `nll`.
            seed: For the noise.
        """
        design, other, seed = self._design, copy(self), check_seed(seed)
        assert isinstance(design.objective, LikelihoodObjective)
        with precision(design.dtype):
            simulation = self._simulation(params, [])
            if reason := explain_solves(design, simulation):
                raise ValueError(f"At these params {reason}")
            measured = design.entries.pick(design.objective.likelihood.sample(simulation.values, seed))
            if not np.isfinite([measured, design.entries.pick(simulation.values).sum(1)]).all():
                raise ValueError(
                    "At these params a prediction is not finite, or the size of the noise is negative."
                )
            other._design = design.with_measured(measured)
        return other

    def fit(
        self,
        *,
        start: PyTree = None,
        starts: int | None = None,
        seed: int = 0,
        seconds: float | None = None,
        checkpoint: str | os.PathLike[str] | None = None,
        optimizer: Any = None,
        max_iterations: int = 1000,
        progress: bool = False,
    ) -> FitResult:
        """Find the parameters that minimise `nll - log_prior`, and estimate their uncertainty.

        The starts run on all cores. Under `jax.distributed` they are divided among the processes, all of
        which must make this call, and get the same result. An interrupt returns the best point so far.

        Args:
            start: Where the first start begins, such as `res.params`. What it leaves out begins at
                `study.start`, and fixed parameters stay as they are.
            starts: How many there are: by default 1, or with `seconds` any number. All but the first begin at
                random values within the bounds.
            seed: For those values.
            seconds: Begin no further start after this time, compiling included. Those that have begun finish.
            checkpoint: A file to which each finished start is written at once. The same call again goes on
                from there, also with more `starts`.
            optimizer: Any optax optimiser; it sees a dict like `start`, in logarithms where `log` is set.
                By default a trust-region Gauss-Newton method.
            max_iterations: Give up a start after this many steps. With 0 it is only evaluated.
            progress: Show a bar on standard error.

        Returns:
            The `FitResult` of the best start. If that did not converge, a `SolveWarning` is issued.
        """
        settings = check_settings(optimizer, max_iterations, progress, starts, seed, seconds)
        design = self._design
        real = max(self._real, result_dtype(design.options))
        with precision(design.dtype):
            first = design.space.start if start is None else design.space.read_start(start)
            path = None if checkpoint is None else Path(checkpoint)
            return FitResult(estimate(design, settings, first, path), real, design)

    def __repr__(self) -> str:
        design = self._design
        counts = len(design.labels), len(design.entries.time), design.space.size
        return "Study({} experiments, {} measurements, {} free parameters)".format(*counts)


def _column(names: Sequence[Hashable]) -> np.ndarray:
    return np.fromiter(names, int if all(type(name) is int for name in names) else object, len(names))


def load(path: str | os.PathLike[str], study: Study | None = None) -> FitResult:
    """Open what `FitResult.save` wrote. The file is plain JSON, and nothing in it is run.

    Args:
        path: The file.
        study: The study that was fitted. Without it the result has its estimates, Wald intervals, profiles
            and starts. With it, also curves, bands, further profiles and the report.

    Raises:
        FormatError: If the file is damaged, is of another kind, or comes from a later release.
        ValueError: If the study is not the one that was fitted.
    """
    document = documents.read(Path(path), "result", results.VERSION)
    found, profiles = results.from_document(document)
    if study is not None:
        if not isinstance(study, Study):
            raise TypeError(f"study must be the jt.Study that was fitted, not {type(study).__name__}.")
        if difference := _difference(study._design, found):
            raise ValueError(f"{path} holds the result of another study, which differs in its {difference}.")
        found = found._replace(units=study._design.units or found.units)
    return FitResult(found, np.dtype(document["real"]), None if study is None else study._design, profiles)


def _difference(design: Design, found: Estimate) -> str | None:
    space, stored = design.space, found.space
    if space.names != stored.names or not np.array_equal(space.log, stored.log) or stored.tree is not None:
        return "parameters"
    if found.digest not in ("", design.digest):
        return "data"
    if not np.allclose([space.lower, space.upper], [stored.lower, stored.upper], 1e-12, 0):
        return "bounds"
    if not gives_predictions(design, found):
        return (
            "model: its functions, constants or fixed parameters no longer give the predictions of the result"
        )
    with precision(design.dtype):
        is_same = np.isnan(found.loss) or np.isclose(
            design.objective(found.x).loss, found.loss, *SAME_LOSS[::-1]
        )
    return None if is_same else "noise or priors"
