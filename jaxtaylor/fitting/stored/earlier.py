"""Studies and results that earlier releases pickled. They name the modules and attributes of their time."""

from collections import namedtuple
from collections.abc import Callable
from functools import partial
from types import SimpleNamespace
from typing import Any

import jax
import numpy as np

from jaxtaylor.base import old_paths
from jaxtaylor.fitting.assembly import Design, Parts, design_of
from jaxtaylor.fitting.course import OwnLoss, Table, TimeCourse
from jaxtaylor.fitting.data.experiment import Experiment, side_by_side
from jaxtaylor.fitting.data.table import Doses
from jaxtaylor.fitting.inference.calibration import Calibration
from jaxtaylor.fitting.inference.covariance import Covariance, estimate_spread
from jaxtaylor.fitting.inference.estimate import Estimate, Finish
from jaxtaylor.fitting.inference.intervals import Intervals
from jaxtaylor.fitting.inference.profiles import Followed, Profile
from jaxtaylor.fitting.likelihood.noise import Laplace, LogNormal, Normal
from jaxtaylor.fitting.optimise.arrow import Root
from jaxtaylor.fitting.optimise.endings import Ending, Start
from jaxtaylor.fitting.optimise.search import Search
from jaxtaylor.fitting.parameters.parameter import Parameter
from jaxtaylor.fitting.parameters.space import Leaf, Space
from jaxtaylor.fitting.parameters.trees import read_tree
from jaxtaylor.fitting.precision import precision
from jaxtaylor.fitting.simulate.schedules import Readings

Statistics = namedtuple("Statistics", "deviance hidden freedom predicted")
_Entries = namedtuple("_Entries", "experiment place time column measured limit")

# A class that is gone opens as its bare attributes.
_MODULES: dict[str, dict[str, type]] = {
    "columns": {"Columns": SimpleNamespace},
    "design": {"Design": SimpleNamespace},
    "endings": {"Start": Start},
    "experiment": {"Experiment": Experiment},
    "intervals": {"Followed": Followed, "Intervals": Intervals, "Profile": Profile},
    "measurements": {"Measurements": SimpleNamespace},
    "model": {"Model": SimpleNamespace},
    "named": {"NamedSpace": SimpleNamespace},
    "noise": {"Laplace": Laplace, "LogNormal": LogNormal, "Normal": Normal},
    "parameters": {"Parameter": Parameter, "Space": SimpleNamespace},
    "runs": {"Doses": Doses, "Readings": Readings},
    "space": {"Leaf": Leaf},
    "subject": {"Entries": _Entries},
}
old_paths.register({f"fitting.{name}": classes for name, classes in _MODULES.items()})


def design_source(old: Any) -> Callable[[], Design]:
    """For the design of a study."""
    noise, columns = dict[object, object](), old.columns
    for each, own in old._noise:
        whole = [name for name, part in columns.parts.items() if set(part.flat) <= set(own)]
        noise |= dict.fromkeys(whole or [columns.labels[i] for i in own], each)
    options = old._options | {"stops": old._stops, "at_stop": old._at_stop}
    return partial(
        design_of,
        Parts(old._f, old.experiments, old.space.parameters, old._observe, noise, old._derive, {}, options),
    )


def _time_course(
    old: Any, space: Any, state: dict[str, Any]
) -> tuple[Space, Table, Callable[[], Design], Statistics]:
    """For the model of `fit`."""

    def like_params(numbers: np.ndarray) -> Any:
        parts = np.split(numbers, np.cumsum([np.prod(shape, dtype=int) for shape in space._shapes]))
        fitted = {
            i: x.reshape(shape) for i, x, shape in zip(space._fitted, parts, space._shapes, strict=False)
        }
        return space._tree.unflatten([fitted.get(i, x) for i, x in enumerate(space._leaves)])

    data, rows, options = old.data, len(old.data.ts), dict(old._options)
    values, weights = data.values.reshape(rows, -1), data.weights.reshape(rows, -1) ** 2
    present, loss = ~np.isnan(values), state["loss"]
    # The first release stored neither the kind of loss nor its statistics.
    squares = np.sum((side_by_side(state["residuals"], rows) ** 2 * weights)[present])
    is_own = getattr(old, "loss", None) is not None or bool(abs(loss - squares) > 1e-4 * squares)
    has_sigma = getattr(old, "has_sigma", is_own or bool((weights[present] != 1).any()))
    known = (
        0 if state["covariance"] is None else int(np.isfinite(np.diag(state["covariance"]))[space.free].sum())
    )
    with np.errstate(divide="ignore"):
        constant = np.log(2 * np.pi / weights[present]).sum()
        deviance = (
            2 * loss
            if is_own
            else loss + constant
            if has_sigma
            else present.sum() * (np.log(2 * np.pi * loss / present.sum()) + 1)
        )
    freedom = np.inf if has_sigma else present.sum() - known - (known < space.free.sum())
    statistics = state.get("_statistics", Statistics(deviance, int(not has_sigma), freedom, None))

    shapes = {key: x[1:] for key, x in data._parts.items()} if data._parts else data.values.shape[1:]
    table = Table(values, weights if has_sigma and not is_own else None, shapes, data._keys, data.labels)
    named, tree = read_tree(like_params(space.start), (like_params(space.lower), like_params(space.upper)))
    run = Experiment(old._y0, data.ts, values, t0=old.t0, name="")
    parts = Parts(old._f, [run], named, old._observe, None, None, {}, options)
    source = partial(TimeCourse, parts, tree, table, OwnLoss(getattr(old, "loss", None)) if is_own else None)
    with precision(space.dtype):
        return Space(named, [""], [""], tree), table, source, statistics


def read_result(state: dict[str, Any]) -> tuple[Estimate, dict[str, Followed], Callable[[], Design]]:
    """With the errors and the intervals that it had."""
    old, loss, unit, count = state["_model"], state["loss"], 1.0, np.inf
    if hasattr(old, "experiments"):
        source, statistics, shapes = design_source(old), state["_statistics"], None
        measured, predicted, count = old.entries.measured, statistics.predicted, len(statistics.predicted)
        with precision(old.space.dtype):
            space = Space(old.space.parameters, old.names, old.experiment_labels, None)
    else:
        space, table, source, statistics = _time_course(old, state["_space"], state)
        measured, shapes = table.values.ravel(), table.shapes
        predicted = side_by_side(state["predicted"], len(table.values)).ravel()
        unit = (
            2.0
            if table.weights is not None
            else 2 * loss / (statistics.freedom or np.nan)
            if statistics.hidden
            else 1.0
        )

    def flat(params: Any) -> np.ndarray:
        if space.tree is None:
            return space.flatten(params)
        pairs = zip(space.tree.structure.flatten_up_to(params), space.tree.leaves, strict=True)
        return np.concatenate([np.ravel(x).astype(float) for x, other in pairs if other is None])

    numbers = flat(state["params"]) if state.get("_unrounded") is None else state["_unrounded"]
    ending = "converged" if state["success"] else "unfinished" if np.isfinite(loss) else "failed"
    starts = state.get("starts", [Start(loss, ending, len(state["history"]) - 1, 0, state["params"])])
    estimate = Estimate(
        space=space,
        numbers=numbers,
        first=space.numbers(space.start),
        starts=[Finish(x.loss, x.ending, x.iterations, x.number, flat(x.params)) for x in starts],
        covariance=None if state["covariance"] is None else _factored(state["covariance"], space, numbers),
        calibration=Calibration.uniform(
            space.size, statistics.freedom, count if statistics.freedom < np.inf else np.inf, unit
        ),
        deviance=float(statistics.deviance),
        eliminated=statistics.hidden,
        measured=measured,
        predicted=predicted,
        row_shapes=shapes,
        units={},
        digest="",
        record={},
        **{name: state[name] for name in ("loss", "success", "message", "history")},
    )
    profiles = {
        name: x._replace(thresholds=np.full(2, x.thresholds))
        for name, x in state.get("_profiles", {}).items()
    }
    return estimate, profiles, source


def _factored(matrix: np.ndarray, space: Space, numbers: np.ndarray) -> Covariance:
    slopes, variances = np.where(space.log, numbers, 1.0), matrix.diagonal()
    known = np.where(np.isfinite(matrix), matrix, 0) / slopes / slopes[:, None]
    norms = np.sqrt(known.diagonal())
    values, vectors = np.linalg.eigh(known / np.outer(*[np.where(norms > 0, norms, 1)] * 2))
    places = np.zeros((len(space.local), 0), int)
    firm = Root(
        norms[:, None] * vectors * np.sqrt(np.maximum(values, 0)), np.zeros((len(places), 0, 0)), places
    )
    return Covariance(
        firm,
        firm._replace(common=firm.common[:, :0]),
        np.isinf(variances),
        np.isinf(variances),
        np.isnan(variances),
    )


def real_of(state: dict[str, Any]) -> np.dtype:
    """The precision in which a result handed out its arrays."""
    return np.result_type(np.float32, *(x.dtype for x in jax.tree.leaves(state["stderr"])))


def completed(estimate: Estimate, design: Design) -> Estimate:
    """With what only the model can tell: the digest, and the bands beside undetermined parameters."""
    if estimate.digest:
        return estimate
    estimate, covariance, objective = (
        estimate._replace(digest=design.digest),
        estimate.covariance,
        design.objective,
    )
    if covariance is not None and covariance.undetermined.any():
        with precision(design.dtype):
            simulation = objective.simulate(estimate.x)
            if not (point := objective.at(estimate.x, simulation)).failed:
                covariance = estimate_spread(Search(objective, point, 0), simulation, Ending.CONVERGED)[0]
    return estimate._replace(covariance=covariance)
