"""Intervals beside those of textbooks. The model is a constant, so that they are exact."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from jax.scipy.stats import norm
from numpy.testing import assert_allclose
from scipy import optimize, stats

import jaxtaylor as jt
from jaxtaylor.fitting.likelihood.noise import NegativeBinomial, Poisson, StudentT

RANDOM = np.random.default_rng(3)
TAILS = np.array([0.025, 0.975])
SD = {"sd": jt.Parameter(1.0, log=True)}


def levels(samples, params, observe=lambda t, y, p: {"x": p["m"] + y}, lloq=None, **options):
    """One experiment for each sample, which is a dict of columns."""
    runs = [jt.Experiment(0.0, 1 + np.arange(len(next(iter(x.values())))), x, lloq=lloq) for x in samples]
    return jt.Study(lambda t, y, p: 0 * y, runs, params, observe=observe, method=jt.AET(2), **options)


def inverse_hessian(loss, x):
    return np.linalg.inv(jax.jit(jax.hessian(loss))(np.array(x, float)))


@pytest.mark.parametrize("method", ["wald", "profile"])
@pytest.mark.parametrize(
    "params, noise",
    [
        (SD, jt.Normal("sd")),
        ({"sd": 1.0}, jt.Normal("sd")),
        (SD, jt.Noise(lambda x, m, p: norm.logpdf(x, m, p["sd"]))),
    ],
    ids=["log", "plain", "own"],
)
def test_a_level_for_each_subject_leaves_the_noise_the_rest_of_the_freedom(method, params, noise):
    data = np.random.default_rng(0).normal(5, 1, (8, 2))
    own = {"m": jt.Parameter(4.0, per_experiment=True)}
    res = levels([{"x": row} for row in data], own | params, noise=noise).fit()
    squares, limits = np.sum(data.var(1)) * 2, res.confint(method=method, names=["sd", "m[3]"])
    assert_allclose(limits["sd"], np.sqrt(squares / stats.chi2.isf(TAILS, 8)), rtol=1e-3)
    assert_allclose(limits["m[3]"], stats.t.ppf(TAILS, 8, data[3].mean(), np.sqrt(squares / 16)), rtol=1e-3)


@pytest.mark.parametrize("method", ["wald", "profile"])
def test_each_column_has_the_freedom_of_its_own_noise(method):
    short, long = RANDOM.normal(2, 1, 4), RANDOM.normal(7, 3, 40)
    data = {"a": np.append(short, np.full(36, np.nan)), "b": long}
    res = levels([data], {"a": 1.0, "b": 1.0}, lambda t, y, p: {"a": p["a"] + y, "b": p["b"] + y}).fit()
    limits = res.confint(method=method)
    for name, x in {"a": short, "b": long}.items():
        assert_allclose(limits[name], stats.t.ppf(TAILS, len(x) - 1, x.mean(), stats.sem(x)), rtol=1e-3)
        assert_allclose(
            limits[f"sd_{name}"], np.sqrt(len(x) * x.var() / stats.chi2.isf(TAILS, len(x) - 1)), rtol=1e-3
        )


def test_a_mean_with_estimated_weights_has_meiers_interval():
    """Meier, Biometrics 9 (1953), which holds for large samples. Each has the weight 1 / 3."""
    z, freedom = stats.zscore(RANDOM.normal(size=40)), 40 - 1 / 3
    params = {"m": 1.0, "sd": jt.Parameter(1.0, log=True, per_experiment=True)}
    res = levels([{"x": 5 + z}] * 3, params, noise=jt.Normal("sd")).fit()
    error = np.sqrt(1 / (3 * freedom) * (1 + 4 * (2 / 3) / freedom))
    assert np.ptp(res.confint()["m"]) == pytest.approx(2 * stats.t.ppf(0.975, 3 * freedom) * error, rel=5e-3)


def test_censored_values_count_as_in_the_hessian_of_the_likelihood():
    values = stats.norm.ppf((np.arange(200) + 0.5) / 200, 3, 2)
    res = levels([{"x": values}], {"m": 2.0}, lloq=4.0).fit()
    nll = lambda x: -jnp.where(values < 4, norm.logcdf(4.0, *x), norm.logpdf(values, *x)).sum()
    assert_allclose(res.covariance, inverse_hessian(nll, [res.params["m"], res.params["sd_x"]]), rtol=0.03)


@pytest.mark.parametrize("log", [False, True])
@pytest.mark.parametrize(
    "prior", [lambda m: norm.logpdf(jnp.log(m), -1, 0.7) - jnp.log(m), lambda m: norm.logpdf(m, 0.5, 0.8)]
)
def test_a_prior_that_the_data_contradict_gives_the_hessian_on_either_scale(log, prior):
    params = {"m": jt.Parameter(1.0, log=log, prior=prior)}
    res = levels([{"x": [3.0, 4.0]}], params, noise=jt.Normal(1.0)).fit()
    loss = lambda x: -norm.logpdf(jnp.array([3.0, 4.0]), x[0]).sum() - prior(x[0])
    assert_allclose(res.covariance, inverse_hessian(loss, [res.params["m"]]), rtol=1e-3)


def test_counts_have_the_estimates_of_their_laws():
    counts, mean = (
        np.random.default_rng(1).negative_binomial(4, 0.3, 60).astype(float),
        jt.Parameter(1.0, log=True),
    )
    plain = levels([{"x": counts}], {"m": mean}, noise=jt.Poisson()).fit()
    assert_allclose(
        [plain.params["m"], plain.stderr["m"] ** 2], [counts.mean(), counts.mean() / 60], rtol=1e-6
    )
    assert plain.loss == pytest.approx(-stats.poisson.logpmf(counts, counts.mean()).sum())
    wide = levels([{"x": counts}], {"m": mean, "size": mean}, noise=jt.NegativeBinomial("size")).fit()
    nll = lambda size: -stats.nbinom.logpmf(counts, size, size / (size + counts.mean())).sum()
    best = optimize.minimize_scalar(nll, (2, 6))
    assert_allclose([wide.params["size"], wide.loss], [best.x, best.fun], rtol=1e-4)
    assert wide.stderr["m"] ** 2 == pytest.approx(counts.mean() * (1 + counts.mean() / best.x) / 60, rel=0.03)


def test_a_count_of_zero_where_nothing_is_predicted_is_certain():
    res = levels(
        [{"x": [0, 2, 7]}], {"m": 1.0}, lambda t, y, p: {"x": p["m"] * (t - 1) + y}, noise=jt.Poisson()
    ).fit()
    assert res.success and res.params["m"] == pytest.approx(3) and res.stderr["m"] == pytest.approx(1)


def test_a_density_of_ones_own_with_a_tip_finds_the_median():
    values = RANDOM.laplace(3, 1, 41)
    own = jt.Noise(lambda x, m, p: -abs(x - m) / p["sd"] - jnp.log(2 * p["sd"]))
    for noise in (own, jt.Laplace("sd")):
        res, scale = (
            levels([{"x": values}], {"m": 1.0} | SD, noise=noise).fit(),
            abs(values - np.median(values)).mean(),
        )
        assert_allclose([res.params["m"], res.params["sd"]], [np.median(values), scale], rtol=1e-3)
        assert res.success and res.stderr["m"] == pytest.approx(scale / 41**0.5, rel=0.05)


LOG_CDFS = {kind: jax.jit(kind.log_cdf) for kind in (StudentT(1, 1), Poisson(), NegativeBinomial(1))}


@given(st.floats(-30, 30), st.floats(0.7, 300), st.integers(1, 200), st.floats(0.01, 300))
@pytest.mark.slow
def test_the_chance_of_a_censored_value_is_scipys(z, shape, limit, mean):
    student, poisson, binomial = LOG_CDFS.values()
    assert student(z, 0.0, 1.0, shape) == pytest.approx(stats.t.logcdf(z, shape), rel=1e-5, abs=1e-6)
    assert poisson(float(limit), mean) == pytest.approx(
        stats.poisson.logcdf(limit - 1, mean), rel=1e-6, abs=1e-6
    )
    exact = stats.nbinom.logcdf(limit - 1, shape, shape / (shape + mean))
    assert binomial(float(limit), mean, shape) == pytest.approx(exact, rel=1e-5, abs=1e-5)


@pytest.mark.parametrize(
    "noise, law",
    [
        (jt.LogNormal(0.2, base=10), stats.lognorm(0.2 * np.log(10), scale=6)),
        (jt.Laplace(2.0), stats.laplace(6, 2)),
        (
            jt.Noise(
                lambda x, m, p: -x / m - jnp.log(m), sample=lambda key, m, p: m * jax.random.exponential(key)
            ),
            stats.expon(0, 6),
        ),
        pytest.param(jt.StudentT(2.0, 3), stats.t(3, 6, 2), marks=pytest.mark.slow),
        pytest.param(jt.Poisson(), stats.poisson(6), marks=pytest.mark.slow),
        pytest.param(jt.NegativeBinomial(2), stats.nbinom(2, 0.25), marks=pytest.mark.slow),
    ],
)
def test_simulated_measurements_follow_the_noise(noise, law):
    study = levels([{"x": np.ones(50)}] * 40, {"m": 1.0}, noise=noise)
    drawn, again, other = (
        np.ravel([x.data["x"] for x in study.simulate({"m": 6.0}, seed).experiments]) for seed in (0, 0, 1)
    )
    points = law.ppf([0.05, 0.25, 0.5, 0.75, 0.95])
    assert_allclose((drawn[:, None] <= points).mean(0), law.cdf(points), atol=0.035)
    assert (drawn == again).all() and (drawn != other).any() and (study.experiments[0].data["x"] == 1).all()


def test_a_noise_says_what_it_lacks():
    own = jt.Noise(lambda x, m, p: -((x - m) ** 2))
    with pytest.raises(ValueError, match=r"x is 2 at t = 1 .*log_cdf="):
        levels([{"x": [1.0, 3.0]}], {"m": 1.0}, noise=own, lloq=2.0)
    with pytest.raises(ValueError, match="sample="):
        levels([{"x": [1.0, 3.0]}], {"m": 1.0}, noise=own).simulate({"m": 1.0}, 0)


def test_the_profile_of_a_ratio_is_fiellers_interval():
    data = {"a": RANDOM.normal(4, 1, 6), "b": RANDOM.normal(2, 1, 6)}
    observe = lambda t, y, p: {"a": p["a"] + y, "b": p["b"] + y}
    res = levels([data], {"a": 1.0, "b": 1.0} | SD, observe, noise=jt.Normal("sd")).fit()
    (a, b), variance = (x.mean() for x in data.values()), sum(x.var(ddof=1) for x in data.values()) / 12
    spread = stats.t.ppf(0.975, 10) ** 2 * variance
    quantities = lambda p: {"ratio": p["a"] / p["b"], "sum": p["a"] + p["b"]}
    wald, profile = res.derived(quantities), res.derived(quantities, method="profile")
    assert_allclose(
        profile.loc["ratio", ["low", "high"]],
        np.sort(np.roots([b**2 - spread, -2 * a * b, a**2 - spread])),
        rtol=1e-3,
    )
    assert_allclose(
        wald.loc["ratio", ["estimate", "stderr"]],
        [a / b, np.sqrt(variance * (1 + (a / b) ** 2)) / b],
        rtol=1e-5,
    )
    for table in (wald, profile):
        assert_allclose(
            table.loc["sum", ["low", "high"]], stats.t.ppf(TAILS, 10, a + b, np.sqrt(2 * variance)), rtol=1e-4
        )
