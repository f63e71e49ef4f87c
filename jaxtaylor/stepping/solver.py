"""Which linear solver a solve uses."""

from functools import cache, lru_cache

import jax
import numpy as np
import scipy.sparse

from jaxtaylor.base.platform import Processor
from jaxtaylor.linalg import choose
from jaxtaylor.linalg.protocol import ShiftedSolver
from jaxtaylor.linalg.structure import Jacobian, Krylov
from jaxtaylor.model.layout import Layout
from jaxtaylor.model.program import TracedFunction
from jaxtaylor.model.sparsity.detect import jacobian_pattern
from jaxtaylor.stepping.spec import MassForm, Spec

_DECLARE = "Pass jacobian=jt.Banded(lower, upper), jt.Sparse() or, unless it is a DAE, jt.Krylov()."
_TOO_FULL = (
    "The Jacobian's pattern fills in too much to help. If f hides its structure from jt.Sparse(), pass "
    "the pattern itself. Unless it is a DAE, jacobian=jt.Krylov() needs no factors."
)


def shifted_solver(spec: Spec, processor: Processor) -> ShiftedSolver:
    """The solver for λM - hJ. Raises ValueError if its matrices cannot fit in memory."""
    size, itemsize = spec.size, spec.dtype.itemsize
    if not spec.method.implicit:
        return choose.dense_solver(size, processor)  # never called
    if spec.uses_schur:
        matrices = choose.DENSE_COPIES * (spec.scheme.degree**2 + spec.scheme.evaluations)
        choose.check_dense_memory(size, matrices, itemsize, f"{_DECLARE} That needs newton='factored'.")
        return choose.dense_solver(size, processor)
    matrices = choose.DENSE_COPIES * spec.scheme.degree
    pivoting = spec.constrained or not spec.adaptive or (spec.mass is not None and not spec.mass.diagonal)
    may_iterate = spec.jacobian is None and not pivoting
    if spec.jacobian is None and not may_iterate and not (spec.mass and spec.mass.sparse):
        choose.check_dense_memory(size, matrices, itemsize, _DECLARE)
    solver = _structured_solver(
        spec.model.f.traced, spec.model.layout, spec.jacobian, spec.mass, pivoting, may_iterate, processor
    )
    if solver is not None:
        return solver
    choose.check_dense_memory(size, matrices, itemsize, _TOO_FULL)
    return choose.dense_solver(size, processor)


@lru_cache(maxsize=16)
def _structured_solver(
    f: TracedFunction,
    layout: Layout,
    jacobian: Jacobian | None,
    mass: MassForm | None,
    pivoting: bool,
    may_iterate: bool,
    processor: Processor,
) -> ShiftedSolver | None:
    @cache
    def detect() -> scipy.sparse.csr_array:
        t, y, *args = (jax.ShapeDtypeStruct(aval.shape, aval.dtype) for aval in f.argument_avals)
        captured = [jax.ShapeDtypeStruct(*aval) for aval in f.captured_avals]
        return jacobian_pattern(
            lambda y, t, *rest: f(rest[len(args) :], t, y, *rest[: len(args)]), y, t, *args, *captured
        )

    if isinstance(jacobian, Krylov):
        return choose.iterative_solver(detect)
    owners = layout.owners
    declared = None if jacobian is None else jacobian.entries(owners[-1] + 1)
    if declared is not None and len(owners) != declared.shape[0]:
        declared = declared[owners][:, owners]
    if mass is not None and mass.pattern is not None:
        mass_pattern = mass.pattern.pattern
    elif mass is None or mass.diagonal:
        mass_pattern = scipy.sparse.diags_array(np.ones(layout.size, bool), format="csr", dtype=bool)
    else:
        mass_pattern = None
    wants_sparse = jacobian is not None or (mass is not None and mass.sparse)
    return choose.choose_solver(
        choose.Needs(
            layout.size, detect, declared, wants_sparse, mass_pattern, pivoting, processor, may_iterate
        )
    )
