"""A jaxpr as a kernel, in which each thread computes members of a batch, one after another."""

from collections.abc import Sequence
from math import prod
from typing import NamedTuple

import jax
import numpy as np

from jaxtaylor.native.builder import SLOT, SLOT_BYTES, WARP, Builder
from jaxtaylor.native.interpreter import Jaxpr, check_support, run
from jaxtaylor.native.render import render
from jaxtaylor.native.scalars import Unsupported
from jaxtaylor.native.tensors import Stored, copy_into

# CUDA allows a kernel 4 kB of parameters, and indices within a member have 32 bits.
MAX_BUFFERS, MAX_SLOTS = 500, 1 << 30


class Kernel(NamedTuple):
    """`text` defines the function `@thread`, of the `parameters` and the thread's number."""

    text: str
    parameters: list[str]  # their types: the operands, the results, the scratch; the members, the threads
    results: list[jax.ShapeDtypeStruct]  # of one member
    scratch_bytes: int  # for each thread


def translate(jaxpr: Jaxpr, mapped: Sequence[bool]) -> Kernel:
    """Results, and operands that are `mapped`, have the members along a first axis. Raises `Unsupported`."""
    check_support(jaxpr)
    builder, avals = Builder(), [*jaxpr.in_avals, *jaxpr.out_avals]
    arrays = [Stored(builder, x.shape, x.dtype, f"%own{i}") for i, x in enumerate(avals)]
    with np.errstate(all="ignore"):
        results = run(builder, jaxpr, arrays[: len(mapped)], frozenset())
        for target, result in zip(arrays[len(mapped) :], results, strict=True):
            copy_into(target, result)
    body = render(builder)
    if len(avals) > MAX_BUFFERS or max(body.slots, *(x.buffer.size for x in arrays)) > MAX_SLOTS:
        raise Unsupported("arrays so many or so large")

    flags = [*mapped, *[True] * len(results)]
    sizes = [flag * prod(x.shape) * x.dtype.itemsize for flag, x in zip(flags, avals, strict=True)]
    own = "\n".join(
        f"%own{i} = getelementptr [{size} x i8], ptr %all{i}, i64 %member" for i, size in enumerate(sizes)
    )
    pointers = ", ".join(f"ptr noalias %all{i}" for i in range(len(avals)))
    pointers += ", ptr noalias %space"
    text = f"""{body.globals}
define internal void @thread({pointers}, i64 %members, i64 %threads, i64 %id) alwaysinline {{
entry:
%warp = udiv i64 %id, {WARP}
%lane = urem i64 %id, {WARP}
%scratch = getelementptr [{max(body.slots, 1)} x {SLOT}], ptr %space, i64 %warp, i64 0, i64 %lane
%is_wanted = icmp slt i64 %id, %threads
br i1 %is_wanted, label %next, label %done
next:
%member = phi i64 [%id, %entry], [%following, %{body.last_label}]
{own}
br label %body
{body.text}
%following = add i64 %member, %threads
%is_left = icmp slt i64 %following, %members
br i1 %is_left, label %next, label %done
done:
ret void
}}"""
    shapes = [jax.ShapeDtypeStruct(x.shape, x.dtype) for x in jaxpr.out_avals]
    return Kernel(text, ["ptr"] * (len(avals) + 1) + ["i64"] * 2, shapes, max(body.slots, 1) * SLOT_BYTES)
