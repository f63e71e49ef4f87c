"""Circuits, batteries and equilibria over tolerances and parameters, against SciPy on the reduced ODE."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
from dae_traps import TOLERANCES, draws, faults, ours
from support.dae_families import DAE_FAMILIES

import jaxtaylor as jt


@pytest.mark.parametrize("name", DAE_FAMILIES)
@pytest.mark.slow
def test_values_and_gradients(name):
    run = ours(DAE_FAMILIES[name])
    for p, end, right in draws(name, 3, seed=0):
        assert [faults(run(p, float(end), x), right, p, x) for x in TOLERANCES] == [[]] * len(TOLERANCES)


def test_a_switch_opens_onto_a_diode():
    """The coil's current then falls as L i' = -0.04 log(i / leak), nearly at a constant rate."""

    def f(t, y, _):
        current, node = y
        return [
            node,
            (12 - node) / jnp.where(t < 1e-4, 1e-6, 1e12) + 1e-9 * jnp.expm1(-node / 0.04) - current,
        ]

    current, node = jt.solve(f, [0.0, 12.0], [0, 2e-4], mass=[1e-3, 0]).y_end
    drop = 0.04 * np.log(np.array([1.158, current]) / 1e-9)
    np.testing.assert_allclose([current, node], [1.2 - 0.1 * drop[0], -drop[1]], rtol=1e-4)


@pytest.mark.parametrize(("count", "coupling"), [(40, 0), (1, 0.5)], ids=["large", "not diagonal"])
def test_a_titration_stays_on_its_root(count, coupling):
    acids = np.linspace(0.1, 0.2, count)

    def f(t, y, _):
        base, h = y.T
        return jnp.stack([jnp.ones(count), 1e-14 - h * (h + base - acids)], 1)

    mass = scipy.linalg.block_diag(*[[[1, coupling], [0, 0]]] * count)
    sol = jt.solve(f, np.stack([0 * acids, acids], 1), [0, 0.5], mass=mass)
    np.testing.assert_allclose(sol.ys[-1, :, 1], 1e-14 / (0.5 + (coupling - 1) * acids), rtol=1e-3)


@pytest.mark.slow
def test_a_table_in_an_algebraic_equation_has_a_derivative():
    knots, values = np.arange(101.0), np.resize([2.0, -1.0], 101)

    def charge(resistance):
        f = lambda t, y, _: [y[1], resistance * y[1] - jnp.interp(t, knots, values)]
        return jt.solve(f, [0.0, 0.0], [0, 100], mass=[1, 0]).y_end[0]

    np.testing.assert_allclose(jax.jvp(charge, (2.0,), (1.0,)), [50 / 2, -50 / 4], rtol=1e-6)
