"""Studies of one model with a closed form, so that nearly all tests share one compiled solve."""

import _thread
import pickle
import signal
import socket
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pandas as pd
import pytest
from decay_study import (
    DOSES,
    SD,
    START,
    TABLE,
    WIDE,
    N,
    closed_form,
    curve,
    decay,
    dose,
    observe,
    study,
    values,
)
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats
from scipy.optimize import approx_fprime, brentq, curve_fit, lsq_linear, minimize, minimize_scalar

import jaxtaylor as jt
from jaxtaylor.fitting.optimise.arrow import Arrow


def least(loss, start):
    return minimize(
        loss, start, method="Nelder-Mead", options={"xatol": 1e-9, "fatol": 1e-12, "maxfev": 9999}
    )


@pytest.fixture(scope="module")
def res():
    return study().fit()


def test_estimates_errors_and_criteria_are_those_of_nls(res):
    best, covariance = closed_form()
    variance = np.mean((curve(TABLE, *best) - TABLE.c) ** 2)
    nll = N / 2 * (np.log(2 * np.pi * variance) + 1)
    assert res.success and res.names == ("k", "V", "sd_c")
    assert_allclose(values(res), [*best, variance**0.5], rtol=1e-5)
    assert_allclose(res.covariance[:2, :2], covariance, rtol=1e-4)
    assert_allclose([res.loss, res.aic, res.bic], [nll, 2 * nll + 6, 2 * nll + 3 * np.log(N)], rtol=1e-6)
    errors, t = np.sqrt(np.diag(covariance)), stats.t.ppf([0.05, 0.95], N - 2)
    assert res.correlation[0, 1] == pytest.approx(covariance[0, 1] / errors.prod(), rel=1e-4)
    assert_allclose(res.confint(0.9)["V"], best[1] + t * errors[1], rtol=1e-5)
    assert_allclose(res.confint(0.9)["k"], best[0] * np.exp(t * errors[0] / best[0]), rtol=1e-5)
    assert_allclose(
        res.to_frame(0.9).loc["V"].iloc[:4].astype(float),
        [best[1], errors[1], *res.confint(0.9)["V"]],
        rtol=1e-4,
    )


def test_profile_intervals_are_those_of_the_f_test(res, capsys):
    def squares(k):
        return minimize_scalar(lambda v: np.sum((curve(TABLE, k, v) - TABLE.c) ** 2), (1.9, 2.1)).fun

    k = closed_form()[0][0]
    limit = squares(k) * (1 + stats.f.ppf(0.95, 1, N - 2) / (N - 2))
    exact = [brentq(lambda x: squares(x) - limit, k, far) for far in (0.1, 1)]
    assert_allclose(res.confint(method="profile", progress=True)["k"], exact, rtol=1e-4)
    assert "100% 3 of 3" in capsys.readouterr().err
    ks, losses = res.profile("k")
    assert_allclose(losses - res.loss, [N / 2 * np.log(squares(x) / squares(k)) for x in ks], atol=1e-4)


@pytest.mark.slow
def test_a_profile_stays_open_where_the_data_set_no_limit():
    # All is gone by the second sample, so any faster rate would do.
    table = pd.DataFrame({"group": 1, "dose": 1.0, "t": [0, 0, 400, 500], "c": [0.9, 1.1, 0.01, 0.004]})
    params = {"k": jt.Parameter(0.01, upper=30, log=True), "V": 1.0}
    res = study(params, table, jt.Normal(0.1)).fit()
    low, high = res.confint(method="profile", names="k")["k"]
    assert 0 < low < res.params["k"] and high == 30
    # Within noise this large the samples could all be zero, so the volume could be infinite.
    res = study(
        {"k": jt.Parameter(0.4, 0.3, 0.5), "V": jt.Parameter(1.0, log=True)}, noise=jt.Normal(20)
    ).fit()
    assert res.confint(method="profile", names="V")["V"][1] == np.inf


def test_bands_and_curves_follow_the_delta_method(res):
    ts, (best, covariance) = np.linspace(9, 0, 150), closed_form()
    rows = pd.DataFrame({"t": ts, "dose": 4.0})
    jacobian = approx_fprime(best, lambda x: curve(rows, *x))
    reach = stats.t.ppf(0.975, N - 2) * np.sqrt(np.einsum("ti,ij,tj->t", jacobian, covariance, jacobian))
    lower, upper = res.band(ts)
    assert_allclose([lower["c"][1], upper["c"][1]], curve(rows, *best) + np.outer([-1, 1], reach), rtol=1e-4)
    assert_allclose(res.predict(ts, experiment="mid")["amount"], curve(rows, best[0], 1), rtol=1e-5)


def test_a_band_survives_parameters_that_cancel(res):
    both = study(
        START | {"gain": 3.0}, observe=lambda t, y, p: {"c": p["gain"] * y / p["V"], "size": p["V"] + 0 * y}
    ).fit()
    assert both.undetermined == ("V", "gain") and both.confint()["V"] == (-np.inf, np.inf)
    (lower, upper), plain = both.band([1.0, 5.0]), res.band([1.0, 5.0])
    assert_allclose([lower["c"], upper["c"]], [plain[0]["c"], plain[1]["c"]], rtol=1e-4)
    assert (upper["size"] > 100 * both.params["V"]).all()


def test_rates_for_each_experiment():
    index = pd.factorize(TABLE.group)[0]
    best, covariance = curve_fit(
        lambda _, *x: curve(TABLE, np.array(x)[index], x[3]), TABLE.t, TABLE.c, [0.4] * 3 + [2]
    )
    starts = pd.Series({"high": 0.3, "low": 0.1, "mid": 0.2})
    each = study({"k": jt.Parameter(starts, log=True, per_experiment=True), "V": 1.0})
    assert_array_equal(each.start["k"], [0.1, 0.2, 0.3])
    res = each.fit()
    assert res.names[:4] == ("k[low]", "k[mid]", "k[high]", "V")
    assert_allclose(values(res)[:4], best, rtol=1e-4)
    assert_allclose(res.covariance[:4, :4], covariance, rtol=2e-3)
    assert res.confint()["k"][0][1] == res.confint()["k[mid]"][0]


def proportional(predicted, p):
    return p["sd"] * predicted


NOISES = {
    "proportional": (jt.Normal(proportional), lambda m, s: stats.norm(m, s * m)),
    "log": (jt.LogNormal("sd"), lambda m, s: stats.lognorm(s, scale=m)),
    "log10": (jt.LogNormal("sd", base=10), lambda m, s: stats.lognorm(s * np.log(10), scale=m)),
    "student": (jt.StudentT("sd", 4), lambda m, s: stats.t(4, m, s)),
    "own": (
        jt.Noise(
            lambda x, m, p: jax.scipy.stats.logistic.logpdf(x, m, p["sd"]),
            log_cdf=lambda x, m, p: jax.nn.log_sigmoid((x - m) / p["sd"]),
        ),
        stats.logistic,
    ),
    "laplace": (jt.Laplace("sd"), stats.laplace),
    "log-laplace": (jt.Laplace("sd", log=True), lambda m, s: stats.loglaplace(1 / s, scale=m)),
}


def exact_nll(kind, limit):
    def nll(x):
        law = NOISES[kind][1](curve(TABLE, *x[:2]), x[2])
        return -np.where(TABLE.c < limit, law.logcdf(limit), law.logpdf(TABLE.c)).sum()

    return nll


@pytest.mark.parametrize(
    "kind, limit",
    [
        *((kind, 0.15) for kind in ("proportional", "log", "laplace", "own")),
        *(pytest.param(kind, 0.15, marks=pytest.mark.slow) for kind in ("log10", "student", "log-laplace")),
        ("laplace", 0.0),
        ("log", 0.0),
    ],
)
def test_each_noise_reaches_the_optimum_of_its_density(kind, limit):
    res, nll = study(START | SD, noise=NOISES[kind][0], lloq=limit or None).fit(), exact_nll(kind, limit)
    best = least(nll, values(res) * 1.02)
    assert (
        res.success and res.loss == pytest.approx(nll(values(res)), abs=1e-5) and res.loss < best.fun + 1e-4
    )
    assert_allclose(values(res), best.x, rtol=2e-3)
    assert np.isfinite(values(res, "stderr")).all()


@pytest.mark.slow
def test_nll_is_a_pure_function():
    names, points = (
        ["k", "V", "sd"],
        np.array([[0.5, 1.5, 0.2], [0.3, 2.5, 0.1], [60, 2, 0.1], [0.3, -1, 0.1]]),
    )
    # A column that is never measured must not spoil the gradient, although it is NaN.
    odd = lambda t, y, p: observe(t, y, p) | {"odd": jnp.sqrt(-y * p["k"])}
    for kind in ("log", "log-laplace"):
        censored = study(START | SD, noise=NOISES[kind][0], lloq=0.15, observe=odd)
        exact = exact_nll(kind, 0.15)
        loss, slopes = jax.vmap(jax.value_and_grad(censored.nll))(dict(zip(names, points.T, strict=True)))
        assert_allclose(loss, [exact(points[0]), exact(points[1]), np.inf, np.inf], rtol=1e-6)
        assert_allclose([slopes[name][0] for name in names], approx_fprime(points[0], exact), rtol=1e-4)


def test_priors_fixed_values_and_bounds():
    prior = lambda k: jax.scipy.stats.norm.logpdf(k, 0.3, 0.02)
    params = {"k": jt.Parameter(1.0, log=True, prior=prior), "V": jt.Parameter(3.0, 2.5, 10, log=True)}
    bounded = study(params | {"sd": jt.Parameter(0.2, fixed=True)}, noise=jt.Normal("sd"))
    nll = lambda k: -stats.norm.logpdf(TABLE.c, curve(TABLE, k, 2.5), 0.2).sum()
    res, best = bounded.fit(), minimize_scalar(lambda k: nll(k) - float(prior(k)), (0.2, 0.4))
    assert list(bounded.start) == ["k", "V"] and res.at_bound == ("V",) and res.success
    assert (res.params["V"], res.params["sd"], res.stderr["sd"]) == (2.5, 0.2, 0)
    assert_allclose([res.params["k"], res.loss, res.aic], [best.x, best.fun, 2 * nll(best.x) + 4], rtol=1e-5)
    assert bounded.log_prior(res.params) == pytest.approx(prior(res.params["k"]))
    assert np.isfinite(res.covariance).all()


@pytest.mark.cpu_only
def test_new_data_compiles_nothing(res, caplog):
    table = pd.concat([TABLE.assign(group=TABLE.group + str(i), t=TABLE.t + i / 50) for i in range(41)])
    longer = pd.concat([TABLE] * 5)
    columns = TABLE.assign(amount=np.where(TABLE.group == "low", np.nan, 2 * TABLE.c))
    study(table=columns, data=["c", "amount"]).fit()
    with jax.log_compiles():
        assert study(table=table).fit().success and study(table=longer).fit(starts=2).success
        study(table=columns[::-1], data=["amount", "c"]).fit().predict(np.linspace(0, 30, 500))
        study().predict(res.params)
    assert not [record.getMessage() for record in caplog.records if "Compiling" in record.getMessage()]


def test_tables_as_they_come(res):
    # One column of mixed values, a dose that stands in one row of its group, two keys, and a row of gaps.
    long = TABLE.assign(
        kind="c", site=pd.array([7] * N, "Int64"), dose=TABLE.dose.mask(TABLE.group.duplicated())
    )
    long = pd.concat([long, pd.DataFrame({"t": [np.nan]})]).set_index("group")
    mixed = study(table=long, by=["site", "group"], observable="kind")
    assert [experiment.name for experiment in mixed.experiments] == [(7, name) for name in DOSES]
    assert_allclose(mixed.predict(res.params).predicted, res.predicted)
    whole = [jt.Experiment(dose, [1], {"c": [1]}, constants={"dose": amount}) for amount in (1, 2.5)]
    assert len(jt.Study(decay, whole, START, observe=observe)._design.objective.simulator.batches) == 1
    with pytest.raises(ValueError, match="before t0 = 1"):
        study(t0=1.0)


@pytest.mark.slow
def test_a_whole_constant_neither_overflows_nor_fails_as_an_index():
    table = TABLE.assign(dose=TABLE.dose.astype("Int64"))
    for seen, exact in [
        (lambda p: p["dose"] ** 30, TABLE.dose**30),
        (lambda p: jnp.arange(11.0)[p["dose"]], TABLE.dose),
    ]:
        rows = study(table=table, observe=lambda t, y, p, seen=seen: seen(p)).predict({"k": 1, "V": 1})
        assert_allclose(rows.predicted, exact)


def test_predict_keeps_the_order_of_a_shuffled_table(res):
    table = TABLE.sample(frac=1, random_state=0).astype(
        {"group": "category", "dose": "Int64", "c": "Float64"}
    )
    table.iloc[2, 3] = pd.NA
    rows = study(table=table.astype({"dose": "Float64"})).predict(pd.Series({"V": 2.0, "k": 0.5}))
    kept = table.dropna()
    assert list(rows) == ["experiment", "time", "observable", "measured", "predicted"]
    assert list(rows.experiment) == list(kept.group) and set(rows.observable) == {"c"}
    assert_allclose(rows[["time", "measured"]], kept[["t", "c"]].astype(float))
    assert_allclose(rows.predicted, curve(kept, 0.5, 2.0).astype(float), rtol=1e-6)
    with pytest.warns(jt.SolveWarning, match="solve failed in experiment low"):
        assert study().predict({"k": 60.0, "V": 1.0}).predicted.isna().sum() == N - 1


def test_many_starts_survive_failures_and_repeat(res, capsys):
    many = study(WIDE).fit(starts=8, progress=True)
    assert many.success and many.loss == pytest.approx(res.loss) and "start 8 of 8" in capsys.readouterr().err
    assert [s.loss for s in many.starts] == sorted(s.loss for s in many.starts)
    assert many.starts[-1] == (np.inf, "failed")
    # Several begin on the plateau of large k. One that leaps off it must go on to the minimum.
    assert all((s.ending == "converged") == (s.loss == pytest.approx(res.loss)) for s in many.starts)
    assert study(WIDE).fit(starts=8).starts == many.starts
    assert study(WIDE).fit(starts=8, seed=1).starts != many.starts


def test_draws_follow_bounds_and_samplers():
    params = {
        "k": jt.Parameter(1.0, 0.5, 5, draw=lambda rng: rng.choice([2.0, 9.0])),
        "V": jt.Parameter(1.0, draw=(3, 4)),
    }
    with pytest.warns(jt.SolveWarning, match="max_iterations"):
        drawn = [s.params for s in study(params).fit(starts=12, max_iterations=0).starts if s.number]
    assert {p["k"] for p in drawn} == {2.0, 5.0} and all(3 < p["V"] < 4 for p in drawn)


@pytest.mark.slow
def test_a_plateau_and_a_corner_are_no_minimum():
    with pytest.warns(jt.SolveWarning, match="plateau"):
        assert not study(START | {"k": 1e5}).fit().success
    # Negative data drives the only amplitude to its bound, where the rate has no effect.
    scaled = {"y0": lambda p: p["dose"] * p["F"], "table": TABLE.assign(c=-TABLE.c)}
    with pytest.warns(jt.SolveWarning, match="corner"):
        assert (
            not study(
                {"k": jt.Parameter(1, 0.1, 2), "F": jt.Parameter(1, 0, 5), "V": jt.Parameter(1, fixed=True)},
                **scaled,
            )
            .fit()
            .success
        )


def test_exact_data_converges():
    res = study(table=TABLE.assign(c=curve(TABLE, 0.4, 2.0))).fit()
    assert res.success and res.params["sd_c"] < 1e-6
    assert_allclose(values(res)[:2], [0.4, 2.0], rtol=1e-6)


@pytest.fixture
def interruptible():
    """A process that a shell starts in the background ignores Ctrl-C."""
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, previous)


@pytest.mark.usefixtures("interruptible")
@pytest.mark.parametrize("starts", [1, 200])
def test_an_interrupt_returns_the_best_so_far(starts, monkeypatch):
    from jaxtaylor.fitting.optimise.search import Search

    record, calls = Search.record, iter(range(10**6))

    def interrupting(search, point):
        record(search, point)
        if next(calls) == 3:
            _thread.interrupt_main()

    monkeypatch.setattr(Search, "record", interrupting)
    with pytest.warns(jt.SolveWarning, match="interrupted"):
        res = study().fit(starts=starts)
    assert not res.success and res.loss < res.history[0] and len(res.starts) < max(starts, 2)


@pytest.mark.usefixtures("interruptible")
def test_an_interrupted_profile_is_incomplete_and_not_kept(monkeypatch):
    from jaxtaylor.fitting.inference.profiles import Side

    res, optimise = study().fit(), Side._optimise

    def interrupting(side, value, near, other, stop):
        if side._sign > 0 and len(side.points) == 2:
            _thread.interrupt_main()
            stop.wait(60)
        return optimise(side, value, near, other, stop)

    monkeypatch.setattr(Side, "_optimise", interrupting)
    with pytest.warns(jt.SolveWarning, match="interrupted"):
        assert np.isnan(res.confint(method="profile", names="k")["k"][1])
    monkeypatch.undo()
    assert res.confint(method="profile", names="k")["k"][1] > res.params["k"]


def test_an_optax_optimiser(res):
    adam = study().fit(optimizer=optax.adam(0.05), max_iterations=3000)
    assert adam.success
    assert_allclose([values(adam), values(adam, "stderr")], [values(res), values(res, "stderr")], rtol=2e-3)


def test_a_result_pickles(res, monkeypatch):
    loaded = pickle.loads(pickle.dumps(res))
    assert str(loaded) == str(res) and loaded.confint() == res.confint()
    assert_allclose(loaded.band([1.0])[0]["c"], res.band([1.0])[0]["c"], rtol=1e-6)
    stored = pickle.dumps(res)
    monkeypatch.setattr("decay_study.observe", lambda t, y, p: {"c": 2 * y, "amount": y})
    with pytest.raises(ValueError, match="have changed"):
        pickle.loads(stored).predict([1.0])


@given(st.integers(0, 10**6), st.integers(0, 3), st.integers(1, 3))
def test_the_arrow_step_is_the_dense_bounded_least_squares_step(seed, shared, own):
    rng, count = np.random.default_rng(seed), 4
    size = shared + count * own
    order = rng.permutation(size)
    local = np.hstack([np.tile(order[:shared], (count, 1)), order[shared:].reshape(count, own)])
    rows, jacobian = rng.normal(size=(count, 9, shared + own)), np.zeros((count, 9, size))
    np.put_along_axis(jacobian, np.broadcast_to(local[:, None], rows.shape), rows, 2)
    jacobian, residuals = jacobian.reshape(-1, size), rng.normal(size=count * 9)
    arrow, box = Arrow.from_blocks(rows.swapaxes(1, 2) @ rows, local, shared, 1e-14), np.full(size, 0.2)
    assert_allclose(arrow.dense(), jacobian.T @ jacobian, atol=1e-12)
    assert_allclose(arrow.inverse().firm.times(np.eye(size)), np.linalg.inv(arrow.dense()), atol=1e-9)
    assert_allclose(arrow.convex().dense(), arrow.dense(), atol=1e-9)
    concave = Arrow.from_blocks(rows.swapaxes(1, 2) @ rows - 8 * np.eye(shared + own), local, shared, 1e-14)
    assert np.linalg.eigvalsh(concave.convex().dense()).min() > -1e-9
    step = arrow.step_within(residuals @ jacobian, np.zeros(size), np.ones(size, bool), -box, box)
    assert_allclose(step, lsq_linear(jacobian, -residuals, (-box, box), "bvls", 1e-14).x, atol=1e-9)


@pytest.mark.parametrize(
    "call, message",
    [
        (lambda: study(time="T"), "Did you mean 't'"),
        (lambda: study(data={"amout": "c"}), "Did you mean 'amount'"),
        (lambda: study({"k": 1.0, "v": 1.0}), "'V' is not a parameter.*Did you mean 'v'"),
        (lambda: study({"kk": 1.0, "V": 1.0}), "Did you mean 'kk'"),
        (lambda: study(START | SD, noise=jt.Normal("sdd")), "Did you mean 'sd'"),
        (lambda: study(noise={"C": jt.Normal(1)}), "Did you mean 'c'"),
        (lambda: study(lloq={"C": 1}), "Did you mean 'c'"),
        (lambda: study(settle={"dos": 0}), "Did you mean 'dose'"),
        (lambda: study().nll({"k": 1, "Vv": 1}), "Did you mean 'V'"),
        (lambda: study().nll({"k": 1}), "no value for V, sd_c"),
        (lambda: study().predict({"k": 1}), "no value for V\\."),
        (lambda: study(START | {"dose": 1}), "both a parameter and a constant"),
        (lambda: study(constants=["dose", "t"]), "several values in the group 'low'"),
        (lambda: study(table=TABLE.assign(t=TABLE.t.shift())), "'t' is empty in rows .*: 0"),
        (lambda: study(table=TABLE.assign(group=TABLE.group.shift())), "'group' is empty"),
        (lambda: study(table=TABLE.assign(c="BLQ")), "row 0 .* lloq=0.1"),
        (lambda: study(table=TABLE.assign(c="0,5")), "'0,5' in row 0 .*decimal=','"),
        (lambda: study(noise=jt.Poisson()), "at t = 0.5 in experiment low, which is no count"),
        (lambda: study().fit(start={"kk": 1}), "Did you mean 'k'"),
        (lambda: study(WIDE).fit(start={"V": 11}), "V starts at 11, outside"),
        (lambda: study().fit(seconds=0), "positive"),
        (lambda: study(table=TABLE.assign(c=np.nan)), "no measurements"),
        (
            lambda: study(table=TABLE.assign(c=0), noise=jt.LogNormal(1)),
            "c is 0 at t = 0.5 in experiment low",
        ),
        (lambda: study({"k": jt.Parameter(0, log=True), "V": 1}), "above zero"),
        (lambda: study({"k": jt.Parameter(3, 0, 1), "V": 1}), "outside its bounds"),
        (lambda: study({"k": jt.Parameter([1, 2], per_experiment=True), "V": 1}), "one start or 3"),
        (lambda: study({"k": (1, 0, 2), "V": 1}), "jt.Parameter"),
        (lambda: study({"k": jt.Parameter(1, prior=stats.norm.logpdf), "V": 1}), "jax.scipy.stats"),
        (lambda: study(noise=0.1), "jt.Normal"),
        (lambda: jt.Study(decay, jt.Experiment(1.0, [1], [[1, 2]]), START, observe=observe), "in doubt"),
        (lambda: jt.Study(decay, jt.Experiment([1, 2], [1], {"a": [1]}), START), "return a dict"),
        (lambda: jt.Study(decay, jt.Experiment(1.0, [1], [1]), START, max_step=1), "dtmax"),
        (lambda: jt.Study(decay, jt.Experiment(1.0, [1], [1]), START, args=(1, 2)), "f\\(t, y, p\\)"),
        (lambda: jt.Study(decay, jt.Experiment(1.0, [1], [1]), START, obsrve=observe), "mean observe"),
    ],
)
def test_mistakes_name_their_cure(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call()


def summary_of_starts():
    res = study(WIDE).fit(starts=5)
    return repr(
        ([(*start, start.number) for start in res.starts], res.history.tolist(), res.covariance.tolist())
    )


@pytest.mark.slow
def test_processes_divide_the_starts_and_agree_with_one(request):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    script = f"""
import sys, jax
jax.distributed.initialize("{address}", 2, int(sys.argv[1]), coordinator_bind_address="{address}")
jax.config.update("jax_enable_x64", True)
sys.path[:0] = [{str(request.config.rootpath)!r}, *{list(map(str, request.path.parents[:2]))!r}]
import test_study
from jaxtaylor.fitting.optimise import processes
run, seen = processes.exchange, []
processes.exchange = lambda ends, *rest: (seen.append(len(ends)), run(ends, *rest))[1]
print("RESULT", test_study.summary_of_starts(), seen)
"""
    processes = [
        subprocess.Popen([sys.executable, "-c", script, str(i)], stdout=subprocess.PIPE, text=True)
        for i in (0, 1)
    ]
    try:
        outputs = [process.communicate(timeout=300)[0] for process in processes]
    finally:
        for process in processes:
            process.kill()
    alone = summary_of_starts()
    assert f"RESULT {alone} [3]" in outputs[0] and f"RESULT {alone} [2]" in outputs[1]
