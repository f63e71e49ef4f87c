"""An estimate with its profiles as a document of plain values, and back.

Files hold the names of these fields. To change one, raise `VERSION` and go on reading the earlier form.
"""

from collections import OrderedDict
from typing import Any

import jax
import numpy as np

from jaxtaylor.fitting.inference.calibration import Calibration
from jaxtaylor.fitting.inference.covariance import Covariance
from jaxtaylor.fitting.inference.estimate import Estimate, Finish
from jaxtaylor.fitting.inference.profiles import Followed, Profile
from jaxtaylor.fitting.optimise.arrow import Root
from jaxtaylor.fitting.parameters.parameter import Parameter
from jaxtaylor.fitting.parameters.space import Space
from jaxtaylor.fitting.parameters.trees import Tree
from jaxtaylor.fitting.precision import precision
from jaxtaylor.fitting.stored.documents import Document, array, plain
from jaxtaylor.fitting.tracing import PyTree

VERSION = 1

_FLAGS = ("log", "fixed", "per_experiment")
_CONTAINERS = {"dict": dict, "list": list, "tuple": tuple}
_FITTED = object()


def to_document(estimate: Estimate, profiles: dict[str, Followed]) -> Document:
    space, shapes = estimate.space, estimate.row_shapes
    parameters = {
        name: {"start": space.starts[name], "bounds": space.bounds[name]}
        | {k: bool(getattr(x, k)) for k in _FLAGS}
        for name, x in space.parameters.items()
    }
    tree = (
        None
        if space.tree is None
        else _outline(space.tree.assemble([_FITTED] * len(parameters)), list(parameters))
    )
    own = {
        "parameters": list(parameters.items()),
        "experiments": list(space.labels),
        "dtype": space.dtype.name,
        "tree": tree,
    }
    rows = [[_key(key), shape] for key, shape in shapes.items()] if isinstance(shapes, dict) else shapes
    return plain(estimate._asdict() | {"space": own, "row_shapes": rows, "profiles": profiles})


def _key(key: object) -> object:
    return key if isinstance(key, str | int) else str(key)


def _outline(node: PyTree, names: list[str]) -> Any:
    """The containers of the `params` of `fit`. If there are others than Python's own, a dict by name."""

    def outline(node: PyTree) -> Any:
        if type(node) is dict and all(isinstance(key, str | int) for key in node):
            return {"dict": [[key, outline(x)] for key, x in node.items()]}
        if type(node) in (list, tuple):
            return {type(node).__name__: [[None, outline(x)] for x in node]}
        if node is not None and not jax.tree_util.all_leaves([node]):
            raise TypeError
        return (
            "fitted"
            if node is _FITTED
            else {"value": node if isinstance(node, str | bool | None) else repr(node)}
        )

    try:
        return outline(node)
    except TypeError:
        return {"names": names}


def _tree(outline: Any) -> Tree:
    def build(node: Any) -> PyTree:
        if node == "fitted":
            return _FITTED
        ((kind, items),) = node.items()
        if kind in ("value", "names"):
            return items if kind == "value" else OrderedDict.fromkeys(items, _FITTED)
        return _CONTAINERS[kind]((key, build(x)) if kind == "dict" else build(x) for key, x in items)

    leaves, structure = jax.tree.flatten(build(outline))
    return Tree(structure, [None if x is _FITTED else x for x in leaves])


def from_document(document: Document, tree: Tree | None = None) -> tuple[Estimate, dict[str, Followed]]:
    """`tree` is that of `fit`, if it was kept whole."""
    own, covariance, shapes = document["space"], document["covariance"], document["row_shapes"]
    parameters = {
        name: Parameter(array(x["start"]), *array(x["bounds"]), **{flag: x[flag] for flag in _FLAGS})
        for name, x in own["parameters"]
    }
    with precision(np.dtype(own["dtype"])):
        space = Space(
            parameters, own["experiments"], own["experiments"], tree or (own["tree"] and _tree(own["tree"]))
        )
    if covariance is not None:
        roots = (
            Root(array(x["common"]), array(x["own"]), array(x["places"], int))
            for x in map(covariance.get, ("firm", "flat"))
        )
        covariance = Covariance(*roots, *(array(covariance[name], bool) for name in Covariance._fields[2:]))  # type: ignore[call-arg, arg-type]
    if shapes is not None:
        shapes = (
            {key: tuple(x) for key, x in shapes} if shapes and isinstance(shapes[0], list) else tuple(shapes)
        )
    calibration = {
        name: float(x) if name == "unit" else array(x) for name, x in document["calibration"].items()
    }
    estimate = Estimate(
        space=space,
        covariance=covariance,
        row_shapes=shapes,
        calibration=Calibration(**calibration),  # type: ignore[arg-type]
        starts=[
            Finish(**x | {"loss": float(x["loss"]), "numbers": array(x["numbers"])})
            for x in document["starts"]
        ],
        loss=float(document["loss"]),
        deviance=float(document["deviance"]),
        **{name: array(document[name]) for name in ("numbers", "first", "history", "measured", "predicted")},  # type: ignore[arg-type]
        **{
            name: document[name] for name in ("success", "message", "eliminated", "units", "digest", "record")
        },
    )
    profiles = {
        name: Followed(
            Profile(*(array(x["profile"][field]) for field in Profile._fields)),
            x["level"],
            (float(x["limits"][0]), float(x["limits"][1])),
            array(x["thresholds"]),
        )
        for name, x in document["profiles"].items()
    }
    return estimate, profiles
