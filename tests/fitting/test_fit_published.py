"""Published optima on measured data. The data files are not part of the repository."""

from dataclasses import replace

import jax.numpy as jnp
import numpy as np
import pytest

from benchmarks import fitting
from benchmarks.fitting import DATA

pytestmark = pytest.mark.skipif(not DATA.is_dir(), reason=f"the measured data is not in {DATA}")


@pytest.mark.parametrize("start", [1e-3, 0.0])
@pytest.mark.slow
def test_alpha_pinene(start):
    res = fitting.alpha_pinene(DATA).fit(params=np.full(5, start))
    assert res.success and res.loss == pytest.approx(19.8721, abs=1e-4)
    np.testing.assert_allclose(res.params * 1e5, [5.92585, 2.96340, 2.04728, 27.4468, 3.99795], rtol=1e-4)


@pytest.mark.slow
def test_methanol():
    res = fitting.methanol(DATA).fit()
    assert res.success and res.loss == pytest.approx(9.02229e-3, rel=1e-6)
    np.testing.assert_allclose(res.params, [1.77518, 2.16798, 1.85756, 1.80245, 0], rtol=1e-4)
    assert res.at_bound == ("params[4]",)


@pytest.mark.slow
def test_theophylline_with_the_standard_errors_of_r():
    res = fitting.theophylline(DATA).fit()
    np.testing.assert_allclose(res.params, [-2.4365, 0.1583, -3.2861], atol=5e-5)
    np.testing.assert_allclose(res.stderr, [0.2257, 0.2297, 0.1448], atol=5e-5)


@pytest.mark.slow
def test_lynx_hare_with_the_start_fixed_and_fitted():
    case = replace(fitting.lynx_hare(DATA), y0=lambda p: p[4:])
    start, rates = np.append(case.start, case.data[0]), np.arange(6) < 4
    fixed = case.fit(params=start, bounds=(np.where(rates, 0, start), np.where(rates, np.inf, start)))
    assert fixed.success and fixed.loss == pytest.approx(753.71643, rel=1e-7)
    np.testing.assert_allclose(fixed.params[:4], [0.55, 0.028, 0.84, 0.026], rtol=0.03)
    assert case.fit(params=start).loss == pytest.approx(594.74456, rel=1e-7)


@pytest.mark.slow
def test_boehm_at_the_nominal_values_and_from_a_factor_of_three_away():
    def nll(predicted, data, p):
        sd = 10 ** p[6:]
        return 0.5 * jnp.sum(jnp.log(2 * np.pi * sd**2) + ((predicted - data) / sd) ** 2)

    table = np.loadtxt(DATA / "boehm_parameters.csv", delimiter=",", skiprows=1, usecols=(4, 5))
    nominal, case = np.log10(table[table[:, 1] == 1, 0]), replace(fitting.boehm(DATA), sigma=None)
    for signs in (1, -1, (-1) ** np.arange(9)):
        res = case.fit(params=np.clip(nominal + signs * np.log10(3), -5, 5), loss=nll)
        assert res.success and res.loss == pytest.approx(138.221997, abs=1e-4)
    res = case.fit(params=nominal, loss=nll)
    assert res.history[0] == pytest.approx(138.221997, abs=2e-6)
