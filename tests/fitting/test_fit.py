"""Fits of models with closed forms. Most share one model, since compiling is what takes the time."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pandas as pd
import pytest
from scipy.optimize import curve_fit, minimize_scalar

import jaxtaylor as jt

TS = np.linspace(0.25, 4, 12)
NOISE = np.random.default_rng(0).normal(size=12)
START = {"a": 1.0, "k": 1.0, "offset": 0.0}
# A low order compiles faster.
METHOD = jt.PadeAIT(5)


def curve(t, a, k, offset):
    return a * np.exp(-k * t) + offset


DATA = curve(TS, 2.0, 0.7, 0.3) + 0.02 * NOISE


def decay(t, y, p):
    # The solve fails for a rate between 50 and 60, or below zero.
    return jnp.where((abs(p["k"] - 55) < 5) | (p["k"] < 0), jnp.nan, -p["k"] * y)


def fit(data=DATA, params=START, ts=TS, **options):
    options = {"observe": lambda t, y, p: y + p["offset"], "t0": 0.0, "method": METHOD} | options
    return jt.fit(decay, lambda p: p["a"], ts, data, params, **options)


def flat(tree):
    return np.array(jax.tree.leaves(tree))


def squares(predicted, data, params):
    return 0.5 * jnp.nansum(((predicted - data) / 0.02) ** 2)


def test_parameters_and_covariance_match_a_fit_of_the_closed_form():
    res = fit()
    best, covariance = curve_fit(curve, TS, DATA)
    assert res.success and res.names == ("a", "k", "offset") and not res.undetermined
    np.testing.assert_allclose(flat(res.params), best, rtol=1e-5)
    np.testing.assert_allclose(res.covariance, covariance, rtol=1e-3)
    np.testing.assert_allclose(flat(res.stderr), np.sqrt(np.diag(covariance)), rtol=1e-3)
    assert res.loss == pytest.approx(np.sum((curve(TS, *best) - DATA) ** 2), rel=1e-5) == res.history[-1]
    assert res.history[0] == pytest.approx(np.sum((curve(TS, 1, 1, 0) - DATA) ** 2))
    assert res.solution.success and "offset" in str(res)


def test_weights_missing_values_and_shuffled_repeated_times_from_pandas():
    order = np.array([5, 2, 2, 11, 0, 7, 7, 3, 9, 1, 10, 4])
    table = pd.DataFrame(
        {"t": TS[order], "y": DATA[order] + 0.01 * NOISE, "sd": 0.01 + 0.02 * TS}, index=order
    )
    table = table.astype("Float64")
    table.iloc[3, 1:] = pd.NA
    res = fit(table.y, ts=table.t, sigma=table.sd)
    t, y, sd = table.dropna().to_numpy(float).T
    best, covariance = curve_fit(curve, t, y, sigma=sd, absolute_sigma=True)
    np.testing.assert_allclose(flat(res.params), best, rtol=1e-4)
    np.testing.assert_allclose(res.covariance, covariance, rtol=1e-3)
    np.testing.assert_allclose(res.predicted, curve(TS[order], *best), rtol=1e-4)
    assert np.isnan(res.residuals).tolist() == table.y.isna().tolist()


@pytest.mark.parametrize("loss", [None, squares])
@pytest.mark.parametrize("size, rate", [(1e-9, 1e6), (1e9, 1e-7)])
@pytest.mark.parametrize("start", [(0, 1, 0), (1, 0, 1), (0.01, 3, 5)])
def test_units_do_not_matter(loss, size, rate, start):
    units = np.array([size, rate, size])
    res = fit(
        DATA * size, dict(zip(START, start * units, strict=True)), TS / rate, loss=loss, bounds=(0, None)
    )
    assert res.success and not res.undetermined
    np.testing.assert_allclose(flat(res.params) / units, curve_fit(curve, TS, DATA)[0], rtol=1e-4)


@pytest.mark.parametrize(
    "options", [{}, {"loss": squares}, {"optimizer": optax.adam(0.05)}, {"optimizer": optax.lbfgs()}]
)
@pytest.mark.slow
def test_an_optimum_on_a_bound(options):
    upper = {"a": np.inf, "k": 0.5, "offset": None}
    res = fit(params=START | {"k": 0.1}, bounds=(0, upper), **options)
    best = curve_fit(lambda t, a, offset: curve(t, a, 0.5, offset), TS, DATA)[0]
    assert res.success and res.params["k"] == 0.5 and res.at_bound == ("k",)
    np.testing.assert_allclose([res.params["a"], res.params["offset"]], best, rtol=1e-3)


def test_equal_bounds_fix_a_parameter():
    res = fit(bounds=({"a": 0, "k": 0, "offset": 0}, {"a": 9, "k": 9, "offset": 0}))
    best, covariance = curve_fit(lambda t, a, k: curve(t, a, k, 0), TS, DATA)
    np.testing.assert_allclose(flat(res.params), [*best, 0], rtol=1e-5)
    np.testing.assert_allclose(flat(res.stderr), [*np.sqrt(np.diag(covariance)), 0], rtol=1e-3)


def test_a_custom_loss_takes_its_covariance_from_the_hessian():
    data = np.where(np.arange(12) == 4, np.nan, DATA)
    res = fit(data, loss=squares)
    t, y = np.delete(TS, 4), np.delete(DATA, 4)
    best = curve_fit(curve, t, y)[0]
    hessian = jax.jit(jax.hessian(lambda p: squares(p[0] * jnp.exp(-p[1] * t) + p[2], y, p)))(best)
    assert res.success
    np.testing.assert_allclose(flat(res.params), best, rtol=1e-5)
    np.testing.assert_allclose(res.covariance, np.linalg.inv(hessian), rtol=1e-3)


@pytest.mark.parametrize("options", [{}, {"loss": squares}, {"optimizer": optax.adam(0.3)}])
def test_failed_trials_are_stepped_back_from(options):
    # The optimum lies just above the negative rates at which the solve fails.
    bounds = {"a": 0, "k": None, "offset": 0}, {"a": None, "k": None, "offset": 0}
    res = fit(curve(TS, 2, 0.01, 0), bounds=bounds, **options)
    assert res.success and np.isfinite(res.history).all()
    np.testing.assert_allclose(flat(res.params), [2, 0.01, 0], rtol=1e-3)


@pytest.mark.parametrize("options", [{}, {"loss": squares}])
def test_a_fit_stuck_beside_failing_solves_is_no_success(options):
    bounds = {"a": 0, "k": None, "offset": 0}, {"a": None, "k": None, "offset": 0}
    with pytest.warns(jt.SolveWarning, match="stuck"):
        assert not fit(curve(TS, 2, -0.3, 0), bounds=bounds, **options).success


@pytest.mark.parametrize("options", [{}, {"loss": squares}, {"optimizer": optax.sgd(1e-14)}])
def test_an_unfinished_fit_is_no_success(options):
    with pytest.warns(jt.SolveWarning, match="max_iterations"):
        res = fit(max_iterations=2, **options)
    assert not res.success and res.iterations == 2


def test_a_failed_start_and_a_plateau_are_reported():
    with pytest.warns(jt.SolveWarning, match="could not start.*solve failed"):
        res = fit(params=START | {"k": 55.0})
    assert not res.success and np.isnan(res.loss) and res.params["k"] == 55 and "could not" in str(res)
    with pytest.warns(jt.SolveWarning, match="does not depend"):
        assert not fit(params=START | {"k": 1e5}, bounds=(0, {"a": 9, "k": None, "offset": 0})).success


@pytest.mark.parametrize("loss", [None, squares])
def test_undetermined_parameters_are_named(loss):
    params = START | {"gain": 2.0, "unused": 1.0, "label": "text"}
    res = fit(params=params, observe=lambda t, y, p: p["gain"] * y + p["offset"], loss=loss)
    sigma = np.full(12, 0.02) if loss else None
    best, covariance = curve_fit(curve, TS, DATA, sigma=sigma, absolute_sigma=bool(loss))
    assert res.success and res.undetermined == ("a", "gain", "unused") and "a, gain, unused" in res.message
    assert res.stderr["a"] == np.inf and res.params["label"] == "text"
    assert res.params["a"] * res.params["gain"] == pytest.approx(best[0], rel=1e-5)
    assert res.stderr["k"] == pytest.approx(covariance[1, 1] ** 0.5, rel=0.02)


def test_absolute_errors_ignore_an_outlier_and_give_no_standard_errors():
    data = curve(TS, 2, 0.7, 0.3) + (np.arange(12) == 5)
    res = fit(data, loss=lambda predicted, data, p: abs(predicted - data).sum())
    assert res.success and not res.undetermined and np.isnan(flat(res.stderr)).all()
    np.testing.assert_allclose(flat(res.params), [2, 0.7, 0.3], rtol=1e-4)


def test_new_data_does_not_compile_again(caplog, capsys):
    fit()
    with jax.log_compiles():
        res = fit(3 * DATA, START | {"k": 2.0}, 1.5 * TS[::-1], sigma=0.1, progress=True)
    assert not [record for record in caplog.records if "Compiling" in record.getMessage()]
    assert f"100% iteration {res.iterations}" in capsys.readouterr().err


@pytest.mark.slow
def test_a_lag_time_in_float32():
    def profile(lag):
        return np.exp(-TS) + np.where(lag <= TS, np.exp(lag - TS), 0)

    data = profile(1.1) + 0.01 * NOISE
    with jax.enable_x64(False):
        res = jt.fit(
            lambda t, y, lag: -y,
            1.0,
            TS,
            data,
            1.0,
            t0=0,
            stops=lambda lag: lag,
            at_stop=lambda i, t, y, lag: y + 1,
            dtype=np.float32,
        )
    best = minimize_scalar(lambda lag: np.sum((profile(lag) - data) ** 2), bounds=(1.0, 1.25))
    assert res.success and res.params.dtype == np.float32
    assert float(res.params) == pytest.approx(best.x, rel=1e-3)


def test_named_columns_are_matched_and_plotted():
    figure = pytest.importorskip("matplotlib.figure")
    t = TS - TS[0]
    table = pd.DataFrame({"source": np.exp(-0.7 * t), "product": 1 - np.exp(-0.7 * t)})
    f = lambda t, y, p: {"source": -p[0] * y["source"], "product": p[0] * y["source"]}
    res = jt.fit(
        f, {"source": 1.0, "product": 0.0}, TS, table, [1], bounds=([0], np.ones(1)), method=METHOD, t0=TS[0]
    )
    assert res.success and res.params[0] == pytest.approx(0.7)
    top, bottom = jt.plot.fit(res, ax=figure.Figure().subplots(2))
    times, values = top.lines[0].get_data()
    assert top.lines[0].get_label() == "source" and abs(bottom.lines[0].get_ydata()).max() < 1e-6
    np.testing.assert_allclose(values, np.exp(-0.7 * (times - TS[0])), rtol=1e-6)


@pytest.mark.parametrize(
    "options, message",
    [
        ({"data": DATA[1:]}, "one row for each of the 12"),
        ({"data": np.ones((2, 12))}, "Transpose"),
        ({"data": np.ones((12, 2))}, "one row of data"),
        ({"data": DATA * np.nan}, "every value is missing"),
        ({"ts": TS * np.nan}, "ts holds NaN"),
        ({"t0": 1.0}, "among the times"),
        ({"bounds": (0.5, 2)}, "offset starts at 0, outside"),
        ({"bounds": (2, 0)}, "lower ≤ upper"),
        ({"bounds": ({"a": 0}, 2)}, "like params"),
        ({"t0": None}, "Pass t0=0.0 .* or t0=0.25 "),
        ({"data": ["BLQ", *DATA[1:]]}, "row 0 .* jt.Study"),
        ({"stops": [-1.0], "at_stop": lambda i, t, y, p: y + 1}, "t = -1 comes before t0 = 0"),
        ({"sigma": np.ones(5)}, "sigma has shape"),
        ({"sigma": 0.0}, "positive"),
        ({"sigma": 1.0, "loss": squares}, "Apply the weights"),
        ({"loss": lambda predicted, data, p: predicted - data}, "one real number"),
    ],
)
def test_mistakes_raise(options, message):
    with pytest.raises(ValueError, match=message):
        fit(**options)
