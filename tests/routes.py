"""Derivatives in a few numbers ride along with the solve, and more take the backward sweep."""

import pytest

from jaxtaylor.autodiff.computations import FEW_INPUTS

# How many unused inputs lead to each route. The sweep takes three times as long to compile.
ROUTES = [pytest.param(0, id="tangents"), pytest.param(FEW_INPUTS, id="adjoint", marks=pytest.mark.slow)]
