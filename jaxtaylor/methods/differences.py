"""Finite-difference stencils for the Taylor coefficients of s -> f(t + s h, Σ c_l s^l)."""

from collections.abc import Sequence
from fractions import Fraction
from functools import cache
from math import ceil
from typing import Any, NamedTuple

import numpy as np

# A one-sided stencil stops this far short of the other end of the step. The polynomial only
# approximates the state there, and a state that starts on the edge of f's domain would leave it.
END_GAP = 1e-3


class Stencil(NamedTuple):
    """[f]_k = Σ_j weights[k, j] (f_j - f_0), plus f_0 for k = 0, where f_j = f at node j.

    Node 0 is s = 0. The others come in groups of equal size: one for each k ≥ 1, or one shared.
    """

    nodes: Any  # (N,) values of s
    powers: Any  # (N, q) s^l, or 0 where the node's polynomial is truncated below degree l
    weights: Any  # (q, N)


@cache
def lagrange_coefficients(nodes: tuple[float, ...]) -> np.ndarray:
    """Entry [k, j]: the coefficient of s^k in the Lagrange polynomial of node j, from exact rationals."""
    exact = [Fraction(node) for node in nodes]
    columns = []
    for own in exact:
        product = [Fraction(1)]
        for other in exact:
            if other != own:
                pairs = zip([Fraction(0), *product], [*product, Fraction(0)], strict=True)
                product = [(lower - other * same) / (own - other) for lower, same in pairs]
        columns.append([float(coefficient) for coefficient in product])
    return np.array(columns).T


def paper_offsets(k: int, order: int) -> list[float]:
    """The non-zero integer offsets that give derivative k to order 2⌈(R - k)/2⌉."""
    reach = (k + 1) // 2 - 1 + ceil((order - k) / 2)
    return [float(j) for j in range(-reach, reach + 1) if j != 0]


def centred_offsets(count: int) -> list[float]:
    """`count` Chebyshev points on [-1, 1], an even number, with 0 left out."""
    right = np.sin(np.pi * np.arange(1, count // 2 + 1) / max(count, 1))
    return [*-right[::-1], *right]


def one_sided_offsets(count: int, side: int) -> list[float]:
    """`count` Chebyshev points between 0 and `side`, which is 1 or -1, with 0 left out."""
    return list(side * (1 - END_GAP) * np.sin(np.pi / 2 * np.arange(1, count + 1) / max(count, 1)) ** 2)


def truncated_stencil(offsets: Sequence[Sequence[float]], width: int) -> Stencil:
    """The paper's structure: [f]_k from `offsets[k - 1]`, on the polynomial truncated at degree k.

    Groups are padded to `width` nodes with s = 0, so that a loop can index them.
    """
    q = len(offsets) + 1
    size = 1 + (q - 1) * width
    nodes, degrees, weights = np.zeros(size), np.zeros(size), np.zeros((q, size))
    for k, group in enumerate(offsets, start=1):
        own = slice(1 + (k - 1) * width, 1 + (k - 1) * width + len(group))
        nodes[own], degrees[own] = group, k
        weights[k, own] = lagrange_coefficients((0.0, *group))[k, 1:]
    powers = np.where(np.arange(q) <= degrees[:, None], nodes[:, None] ** np.arange(q), 0.0)
    return Stencil(nodes, powers, weights)


def shared_stencil(offsets: Sequence[float], q: int) -> Stencil:
    """All q coefficients from one set of values of f, on the polynomial of degree q - 1."""
    nodes = np.array([0.0, *offsets])
    weights = lagrange_coefficients(tuple(nodes))[:q].copy()
    weights[:, 0] = 0
    return Stencil(nodes, nodes[:, None] ** np.arange(q), weights)
