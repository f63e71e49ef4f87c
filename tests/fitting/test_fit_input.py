"""Calls of `fit` that can be misread, and what its result has in common with a study's."""

import pickle
from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from jax.scipy.stats import norm
from numpy.testing import assert_allclose
from scipy import stats
from scipy.optimize import brentq, curve_fit, minimize

import jaxtaylor as jt

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

METHOD = jt.PadeAIT(5)
TS = np.array([0, 1, 2, 4, 6, 9, 12.0])
Y0, START = {"parent": 100.0, "metab": 0.0}, {"k1": 0.3, "k2": 0.1}


def exact(ts, k1, k2):
    return np.stack([100 * np.exp(-k1 * ts), 100 * k1 / (k2 - k1) * (np.exp(-k1 * ts) - np.exp(-k2 * ts))], 1)


TABLE = pd.DataFrame(exact(TS, 0.5, 0.2) + np.random.default_rng(0).normal(size=(7, 2)), columns=list(Y0))


def chain(t, y, p):
    return {"parent": -p["k1"] * y["parent"], "metab": p["k1"] * y["parent"] - p["k2"] * y["metab"]}


def fit(data=TABLE, ts=TS, y0=Y0, params=START, **options):
    return jt.fit(chain, y0, ts, data, params, method=METHOD, **options)


def closed_form(**options):
    return curve_fit(lambda _, *k: exact(TS, *k).ravel(), TS, TABLE.to_numpy().ravel(), [0.4, 0.1], **options)


@pytest.mark.parametrize("data", [TABLE.to_numpy(), TABLE.rename(columns=str.title)])
def test_columns_whose_order_is_in_doubt_are_refused(data):
    with pytest.raises(ValueError, match=r"in doubt.*names parent, metab"):
        fit(data)


def test_columns_whose_order_is_clear_are_not():
    ordered, swapped = dict(sorted(Y0.items())), TABLE[["metab", "parent"]]
    for res in (fit(swapped), fit(swapped.to_numpy(), y0=ordered)):
        assert_allclose(list(res.params.values()), closed_form()[0], rtol=1e-5)


def test_another_length_or_order_of_columns_compiles_nothing(caplog):
    fit()
    with jax.log_compiles():
        res = fit(TABLE[["metab", "parent"]][:5], TS[:5])
        late = res.predict(np.linspace(0, 20, 300))[-1]
    assert not [record for record in caplog.records if "Compiling" in record.getMessage()]
    assert_allclose(late[::-1], exact(np.array([20]), *map(float, res.params.values()))[0], rtol=1e-4)


@pytest.mark.parametrize("shift", [-1.0, 24.0, 1990.0])
def test_the_time_of_y0_is_asked_for_unless_the_data_begin_at_zero(shift):
    with pytest.raises(ValueError, match=f"t0={shift} if"):
        fit(ts=TS + shift)
    assert_allclose(list(fit(ts=TS + shift, t0=shift).params.values()), closed_form()[0], rtol=1e-5)


@pytest.mark.slow
def test_a_dose_before_t0_is_refused_and_tiny_doses_are_right():
    ts = np.array([2.0, 6, 13, 20])
    data = 1e-14 * (np.exp(-0.5 * ts) + (ts > 12) * np.exp(-0.5 * (ts - 12)))
    call = lambda **options: jt.fit(
        lambda t, y, k: -k * y,
        0.0,
        ts,
        data,
        0.2,
        stops=[0, 12],
        at_stop=lambda i, t, y, k: y + 1e-14,
        **options,
    )
    with pytest.raises(ValueError, match="at t = 0 comes before t0 = 2"):
        call(t0=2.0)
    assert call(t0=0.0).params == pytest.approx(0.5, rel=1e-6)


@pytest.mark.slow
def test_a_staircase_too_fine_to_follow_is_reported():
    with pytest.warns(jt.SolveWarning, match="very fine stairs"):
        jt.fit(lambda t, y, k: k * jnp.round(t, 8), 0.0, [0, 5, 10], [0, 25, 100], 1.0, method=METHOD)


@pytest.mark.slow
def test_a_loss_may_use_predictions_where_data_is_missing():
    below = TABLE.to_numpy() < 5

    def nll(model, data, p, law=norm):
        return -jnp.where(below, law.logcdf(5, model, p["sd"]), law.logpdf(data, model, p["sd"])).sum()

    res = fit(TABLE.mask(below), params=START | {"sd": 2.0}, loss=nll, bounds=(0, None))
    loss = lambda x: float(nll(exact(TS, *x[:2]), TABLE.to_numpy(), {"sd": x[2]}, stats.norm))
    best = minimize(loss, [0.5, 0.2, 1], method="Nelder-Mead", tol=1e-10)
    assert res.success and res.aic == pytest.approx(2 * best.fun + 6)
    assert_allclose(list(res.params.values()), best.x, rtol=1e-4)
    # A loss that cannot be pickled does not keep the result from it.
    with pytest.raises(ValueError, match="without its loss"):
        pickle.loads(pickle.dumps(res)).profile("k1")


@pytest.mark.slow
def test_predict_uses_the_model_that_was_fitted():
    fits = []
    for amount in (50.0, 100.0):
        fits.append(fit(y0=lambda p: Y0 | {"parent": amount}))  # noqa: B023
    assert_allclose(fits[0].predict(TS), exact(TS, *map(float, fits[0].params.values())) / 2, atol=1e-5)


def test_a_series_of_parameters_is_read_by_name():
    res = fit(params=pd.Series({"k2": 0.1, "k1": 0.3}), bounds=(0, pd.Series({"k1": 0.4, "k2": 9})))
    assert res.params["k1"] == 0.4 and res.at_bound == ("k1",)


@pytest.mark.parametrize("sigma", [None, 2.0])
def test_criteria_and_intervals(sigma):
    res, n = fit(sigma=sigma), TABLE.size
    best, covariance = closed_form(sigma=sigma and np.full(n, sigma), absolute_sigma=bool(sigma))
    residuals = exact(TS, *best) - TABLE.to_numpy()
    nll = -stats.norm.logpdf(residuals, 0, sigma or np.sqrt(np.mean(residuals**2))).sum()
    count, quantile = (2, stats.norm.ppf(0.975)) if sigma else (3, stats.t.ppf(0.975, n - 2))
    assert_allclose([res.aic, res.bic], [2 * nll + 2 * count, 2 * nll + np.log(n) * count], rtol=1e-6)
    assert_allclose(
        res.confint()["k1"], best[0] + np.array([-1, 1]) * quantile * covariance[0, 0] ** 0.5, rtol=1e-5
    )

    def rise(k1):
        least = minimize(lambda k2: np.sum((exact(TS, k1, k2[0]) - TABLE.to_numpy()) ** 2), [0.2]).fun
        return (least - np.sum(residuals**2)) / (sigma**2 if sigma else np.sum(residuals**2) / (n - 2))

    limits = [brentq(lambda k: rise(k) - quantile**2, best[0], far) for far in (0.4, 0.7)]
    assert_allclose(res.confint(method="profile")["k1"], limits, rtol=1e-4)


def test_the_parameters_of_lmfit_keep_their_bounds_and_stay_fixed():
    def like_lmfit(value, vary=True, max=np.inf, expr=None):
        return SimpleNamespace(value=value, vary=vary, min=-np.inf, max=max, expr=expr)

    params = {"k1": like_lmfit(0.3, max=0.4), "k2": like_lmfit(0.25, vary=False)}
    study = jt.Study(chain, jt.Experiment(Y0, TS, TABLE), params)
    assert list(study.start)[:2] == ["k1", "sd_metab"] and study.parameters["k1"].upper == 0.4
    assert fit(params=params).params == {"k1": 0.4, "k2": 0.25}
    with pytest.raises(ValueError, match=r"expr='2\*k1'.*derive"):
        fit(params=params | {"k2": like_lmfit(1.0, expr="2*k1")})
    with pytest.raises(TypeError, match="lmfit's min, vary, use lower, fixed"):
        jt.Parameter(1.0, min=0, vary=False)


@pytest.mark.slow
def test_a_loss_with_missing_values_in_reverse_mode(monkeypatch):
    def nll(model, data, p):
        return jnp.nansum(((model - data) / p["sd"]) ** 2 / 2 + jnp.log(p["sd"]) * ~jnp.isnan(data))

    call = lambda: fit(TABLE.mask(TABLE < 5), params=START | {"sd": 2.0}, loss=nll, bounds=(0, None))
    forward = call()
    monkeypatch.setattr("jaxtaylor.fitting.objective.MAX_FORWARD", 1)
    reverse = call()
    assert reverse.success and reverse.loss == pytest.approx(forward.loss)
    assert_allclose(reverse.covariance, forward.covariance, rtol=1e-2, atol=1e-6)


@pytest.mark.parametrize(
    "options, message",
    [
        ({"t_eval": TS}, "predict"),
        ({"max_step": 0.1}, "dtmax"),
        ({"args": (1, 2)}, "f\\(t, y, p\\)"),
        ({"maxfev": 10}, "max_iterations"),
        ({"bound": (0, 1)}, "Did you mean bounds"),
        ({"params": {"k1": 1.0, "k_2": 1.0}}, "Did you mean 'k_2'"),
        ({"params": {"k1": jt.Parameter(1.0), "k2": 1.0}}, "jt.Study"),
        ({"data": TABLE.rename(columns={"metab": "metb"})}, "Did you mean 'metab'"),
    ],
)
def test_other_spellings_get_ours(options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        fit(**options)
