"""The mass matrix: checked on the host, then split into its differential and algebraic parts."""

from functools import lru_cache
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jax import Array, lax

from jaxtaylor.base.arrays import is_concrete, perturbation
from jaxtaylor.base.floats import MANY_ULPS
from jaxtaylor.linalg.choose import PIVOTING_SIZE
from jaxtaylor.linalg.mass import Mass, SparseInverse, SparseMatrix
from jaxtaylor.linalg.structure import Sparse
from jaxtaylor.model.contents import ByValue
from jaxtaylor.model.layout import Layout, as_array
from jaxtaylor.stepping.spec import MassForm

# A singular value of the equilibrated matrix counts as zero below this many ulps, per row.
RANK_ULPS = 10

# A sparse M that is singular in a way that its empty rows do not show is made dense, up to this size.
MAX_DENSE_SIZE = 2000

_COMPLEX = "mass is complex, so every leaf of y0 must be complex too."


def mass_by_position(given: Any, layout: Layout, unsorted_keys: Any) -> Any:
    """A diagonal that is given like the state, as a vector. One by position must not go against a dict."""
    has_names = isinstance(given, dict) or (given is not None and layout.tree == jax.tree.structure(given))
    if not has_names and isinstance(given, tuple | list):
        has_names = any(isinstance(x, dict) for x in jax.tree.leaves(given, lambda x: isinstance(x, dict)))
    if has_names and not jax.tree_util.treedef_is_leaf(layout.tree):
        leaves = [as_array(leaf, "mass") for leaf in layout.leaves_like_state(given, "mass")]
        if all(x.shape in ((), shape) for x, shape in zip(leaves, layout.shapes, strict=True)):
            xp = np if all(map(is_concrete, leaves)) else jnp
            return xp.concatenate(
                [xp.broadcast_to(*pair).ravel() for pair in zip(leaves, layout.shapes, strict=True)]
            )
        if isinstance(given, dict):
            raise ValueError(f"mass must be like y0: it has the shapes {[x.shape for x in leaves]}.")
    if (
        unsorted_keys
        and given is not None
        and (hasattr(given, "nnz") or jax.tree.leaves(given)[1:] or np.ndim(given))
    ):
        raise ValueError(
            f"mass goes by position, but JAX sorts the keys {list(unsorted_keys)} of the state. Give a "
            "diagonal mass as a dict like y0. For a matrix, write the keys in sorted order in y0 and in f, "
            "or make the state a tuple."
        )
    return given


def describe_mass(given: Any, layout: Layout, keep_pattern: bool) -> tuple[MassForm, Any]:
    """What is known of M now, and M for the flat real state: a vector if it is diagonal."""
    if hasattr(given, "nse"):
        given = _from_bcoo(given)
    if scipy.sparse.issparse(given):
        count = layout.owners[-1] + 1
        if given.shape != (count, count):
            raise ValueError(
                f"mass must have shape ({count}, {count}) to match the {count} numbers in y0; "
                f"it has shape {given.shape}."
            )
        if given.count_nonzero() == np.count_nonzero(given.diagonal()):
            given = given.diagonal()
        elif count > PIVOTING_SIZE and (kept := _kept_sparse(given, layout)):
            return kept
        else:
            given = given.toarray()
    mass, count = as_array(given, "mass"), layout.owners[-1] + 1
    if mass.shape not in ((), (count,), (count, count)):
        raise ValueError(
            f"mass must have shape ({count}, {count}), or ({count},) for a diagonal, to match the "
            f"{count} numbers in y0; it has shape {mass.shape}."
        )
    if mass.dtype.kind == "c" and layout.size != 2 * count:
        raise TypeError(_COMPLEX)
    if not is_concrete(mass):
        mass = _for_flat_state(jnp, mass, layout)
        return MassForm(None, mass.ndim == 1, False), mass

    mass = np.asarray(mass)
    if not np.isfinite(mass).all():
        raise ValueError("mass holds NaN or infinity.")
    if mass.ndim == 2 and np.count_nonzero(mass) == np.count_nonzero(np.diagonal(mass)):
        mass = np.diagonal(mass)
    mass = _for_flat_state(np, mass, layout)
    if mass.ndim == 1:
        singular, matrix = not mass.all(), scipy.sparse.diags_array(mass) if keep_pattern else None
    else:
        rows, columns = _equilibration(np, mass)
        rank = np.linalg.matrix_rank(rows * mass * columns, rtol=_rank_threshold(mass))
        singular, matrix = bool(rank < len(mass)), mass if keep_pattern else None
    return MassForm(None if matrix is None else Sparse(matrix), mass.ndim == 1, not singular), mass


def _from_bcoo(matrix: Any) -> scipy.sparse.coo_array:
    if not (is_concrete(matrix.data) and is_concrete(matrix.indices)):
        raise TypeError("A sparse mass must be known at trace time. To differentiate in M, pass it dense.")
    indices = np.asarray(matrix.indices)
    stored = (indices < matrix.shape).all(1)
    return scipy.sparse.coo_array((np.asarray(matrix.data)[stored], tuple(indices[stored].T)), matrix.shape)


def _kept_sparse(given: Any, layout: Layout) -> tuple[MassForm, Mass] | None:
    """M, never made dense. None if it is singular and its empty rows and columns do not say how."""
    matrix, owners = scipy.sparse.csr_array(given, copy=True), layout.owners
    if not np.isfinite(matrix.data).all():
        raise ValueError("mass holds NaN or infinity.")
    if matrix.dtype.kind == "c" and layout.size != 2 * matrix.shape[0]:
        raise TypeError(_COMPLEX)
    if len(owners) > matrix.shape[0]:
        spread, is_imaginary = matrix[owners][:, owners].tocoo(), np.append(0, owners[1:] == owners[:-1])
        turn = is_imaginary[spread.row] - is_imaginary[spread.col]
        values = np.where(turn == 0, spread.data.real, turn * spread.data.imag)
        matrix = scipy.sparse.csr_array((values, (spread.row, spread.col)), spread.shape)
    matrix = matrix.astype(layout.dtype)
    matrix.sum_duplicates()
    matrix.eliminate_zeros()
    kept = _split_sparse(*map(ByValue, (matrix.data, matrix.indices, matrix.indptr)))
    if kept is None and layout.size > MAX_DENSE_SIZE:
        raise ValueError(
            f"mass is singular, and with more than {MAX_DENSE_SIZE} states it must show how: "
            "give each algebraic equation an empty row, and each algebraic variable an empty column."
        )
    return kept


@lru_cache(maxsize=4)
def _split_sparse(*parts: ByValue) -> tuple[MassForm, Mass] | None:
    size = len(parts[2].array) - 1
    matrix = scipy.sparse.csr_array(tuple(part.array.copy() for part in parts), (size, size))
    algebraic = np.diff(matrix.indptr) == 0
    rows, columns = np.flatnonzero(algebraic), np.setdiff1d(np.arange(size), matrix.indices)
    if len(rows) != len(columns):
        return None
    # Each algebraic equation stands in for one algebraic variable, which makes the matrix regular.
    filled = matrix + scipy.sparse.csr_array(
        (np.ones(len(rows), matrix.dtype), (rows, columns)), matrix.shape
    )
    try:
        inverse, pivots = SparseInverse.from_matrix(scipy.sparse.csc_array(filled))
    except RuntimeError:
        return None
    column_sizes = abs(filled).max(0).toarray().ravel()
    if (pivots <= _rank_threshold(matrix) * np.minimum(1 / inverse.speeds, column_sizes.min())).any():
        return None
    structure = Sparse(matrix)
    values: Any = (matrix.data, algebraic.astype(matrix.dtype))
    mass = Mass(SparseMatrix(values[0], structure), inverse, values[1])
    return MassForm(structure, False, not algebraic.any(), sparse=True), mass


def _for_flat_state(xp: Any, mass: Any, layout: Layout) -> Any:
    owners = layout.owners
    if mass.ndim < 2:
        mass = xp.broadcast_to(mass, (owners[-1] + 1,))
        if mass.dtype.kind != "c":
            return mass[owners].astype(layout.dtype)
        mass = xp.diag(mass)
    if len(owners) > len(mass):
        is_imaginary = np.append(0, owners[1:] == owners[:-1])
        turn = (is_imaginary[:, None] - is_imaginary).astype(layout.dtype)
        mass = mass[owners][:, owners]
        mass = xp.where(turn == 0, mass.real, turn * mass.imag)
    return mass.astype(layout.dtype)


def _equilibration(xp: Any, matrix: Any) -> tuple[Any, Any]:
    """Scales for the rows and the columns, so that a small capacitance is not taken for none."""

    def inverse_size(x: Any, axis: int) -> Any:
        size = abs(x).max(axis, keepdims=True)
        return 1 / xp.where(size > 0, size, 1)

    rows = inverse_size(matrix, 1)
    return rows, inverse_size(rows * matrix, 0)


def _rank_threshold(matrix: Any) -> float:
    return RANK_ULPS * matrix.shape[0] * float(np.finfo(matrix.dtype).eps)


def split_mass(matrix: Array, known_regular: bool) -> Mass:
    if matrix.ndim == 1:
        algebraic = matrix == 0
        return Mass(
            matrix,
            jnp.where(algebraic, 0, 1 / jnp.where(algebraic, 1, matrix)),
            algebraic.astype(matrix.dtype),
        )
    if known_regular:
        return Mass(matrix, jnp.linalg.inv(matrix), jnp.zeros_like(matrix))
    rows, columns = _equilibration(jnp, lax.stop_gradient(matrix))
    scaled = rows * matrix * columns
    inverse = jnp.linalg.pinv(scaled, rtol=_rank_threshold(matrix))
    projector = jnp.eye(len(matrix), dtype=matrix.dtype) - jnp.matmul(scaled, inverse, precision="highest")
    # Its trace is the number of constraints. Rounding must not turn other equations into faint ones.
    is_entry = (jnp.trace(projector) > 0.5) & (abs(projector) > MANY_ULPS * jnp.finfo(matrix.dtype).eps)
    projector = jnp.where(is_entry, projector, perturbation(projector))
    return Mass(matrix, columns.T * inverse * rows.T, projector * rows.T / rows)
