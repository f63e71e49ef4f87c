"""The entries of λM - hJ on a sparsity pattern, with J from one forward pass for each of its colours."""

from typing import Any

import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jax import Array

from jaxtaylor.base.arrays import take
from jaxtaylor.base.floats import MANY_ULPS
from jaxtaylor.linalg.colouring import colour_columns
from jaxtaylor.linalg.mass import entries as mass_entries
from jaxtaylor.linalg.protocol import Products, finite_part


class ShiftedEntries:
    def __init__(
        self, pattern: scipy.sparse.csr_array, rows: np.ndarray, columns: np.ndarray, verify: bool
    ) -> None:
        """The entries at `rows` and `columns` are wanted. `verify` says that J may leave its `pattern`."""
        self._size, self._rows, self._columns, self._verify = pattern.shape[0], rows, columns, verify
        colours = colour_columns(pattern)
        self._seeds = colours == np.arange(colours.max() + 1)[:, None]
        self._sources = colours[columns].astype(np.int64) * self._size + rows
        self._is_entry = np.asarray(pattern[rows, columns]).ravel().astype(bool)

    def __call__(self, shifts: Array, mass: Any, products: Products, slack: float) -> Array:
        """(entries, q parts), with the arguments of `ShiftedSolver.factor`."""
        dtype = shifts.dtype
        compressed = finite_part(products(jnp.asarray(self._seeds, dtype)))
        entries = jnp.where(self._is_entry, take(compressed.ravel(), self._sources), 0)
        if self._verify:
            entries = jnp.where(self._matches(entries, products, slack), entries, jnp.nan)
        is_real = np.arange(len(shifts)) % 2 == 0
        shifted = mass_entries(mass, self._rows, self._columns, dtype)[:, None] * shifts
        return shifted - jnp.where(is_real, entries[:, None], 0)

    def _matches(self, entries: Array, products: Products, slack: float) -> Array:
        """Whether the entries explain a product with a random vector.

        Colouring adds a missed entry onto a stored one. A matrix that is stiffer than the truth
        makes Newton's corrections small, which would pass for convergence.
        """
        size, random = self._size, np.random.default_rng(0)
        probe = (random.uniform(0.5, 1, size) * random.choice([-1, 1], size)).astype(entries.dtype)
        terms, zero = entries * probe[self._columns], jnp.zeros(size, entries.dtype)
        missed = finite_part(products(jnp.asarray(probe[None]))[0]) - zero.at[self._rows].add(terms)
        rounding = MANY_ULPS * jnp.finfo(entries.dtype).eps * zero.at[self._rows].add(abs(terms))
        return (abs(missed) <= slack + rounding).all()
