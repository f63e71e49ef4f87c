"""The weights that tie the Taylor coefficients at the two ends of a step: Σ a_k c_k = Σ b_k c_k^old."""

from math import comb
from typing import NamedTuple

import numpy as np


class Weights(NamedTuple):
    """Both have one entry for each Taylor coefficient, max(p, q) + 1 in all."""

    new: np.ndarray  # a_k
    old: np.ndarray  # b_k


def pade_weights(p: int, q: int) -> Weights:
    """The formula of order p + q with p derivatives at the start of the step and q at its end."""
    orders = range(max(p, q) + 1)
    return Weights(
        new=np.array([(-1) ** k * comb(q, k) / comb(p + q, k) for k in orders]),
        old=np.array([comb(p, k) / comb(p + q, k) for k in orders]),
    )


def shift_matrix(degree: int, offset: int) -> np.ndarray:
    """The map from a polynomial's coefficients about s = 0 to those about s = offset."""
    orders = range(degree + 1)
    return np.array([[comb(j, k) * offset ** max(j - k, 0) for j in orders] for k in orders], float)
