"""The rule for each primitive that holds no jaxpr."""

from collections.abc import Sequence

from jaxtaylor.native.call import Call, Rule, as_number, given
from jaxtaylor.native.elementwise import ELEMENTWISE
from jaxtaylor.native.movement import MOVEMENT
from jaxtaylor.native.reductions import REDUCTIONS
from jaxtaylor.native.scalars import (
    Scalar,
    Unsupported,
    constant,
    convert,
)
from jaxtaylor.native.tensors import (
    Index,
    Tensor,
)


def _elementwise(call: Call, *xs: Tensor) -> Tensor:
    rule, xs = given(ELEMENTWISE[call.eqn.primitive.name], call.eqn), tuple(map(call.spread, xs))
    if call.eqn.params.get("out_dtype") is not None:
        raise Unsupported("out_dtype")

    def read(x: Tensor, index: Index) -> Scalar:
        if x.shape != call.shape:
            index = tuple(i if length > 1 else 0 for i, length in zip(index, x.shape, strict=False))
        return x[index]

    return call.formula(lambda index: rule(*(read(x, index) for x in xs)), *xs, cost=1)


def _iota(call: Call, *, dimension: int) -> Tensor:
    return call.formula(lambda index: convert(as_number(index[dimension]), call.dtype))


def _zeros(call: Call) -> Tensor:
    return call.formula(lambda _: constant(0, call.dtype))


def _platform_index(call: Call, *, platforms: Sequence[Sequence[str] | None]) -> Tensor:
    if None not in platforms:
        raise Unsupported("platform_dependent without a default")
    return call.formula(lambda _: constant(platforms.index(None), call.dtype))


RULES: dict[str, Rule] = {
    **MOVEMENT,
    **REDUCTIONS,
    **dict.fromkeys(ELEMENTWISE, _elementwise),
    **dict.fromkeys(("copy", "optimization_barrier", "stop_gradient"), lambda call, *xs: xs),
    "empty": _zeros,
    "empty2": _zeros,
    "iota": _iota,
    "platform_index": _platform_index,
}
