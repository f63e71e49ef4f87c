"""What happens within an experiment: doses, settling, steady states and constants for each row."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import expm
from scipy.optimize import least_squares

import jaxtaylor as jt

METHOD = jt.PadeAIT(5)


def decay(t, y, p):
    return {"body": -p["k"] * y["body"]}


def dosed(table, **options):
    experiments = jt.Experiment.from_table(
        table, by="id", time="t", data="body", dose=("amount", "body"), y0={"body": 0.0}
    )
    return jt.Study(decay, experiments, {"k": 0.2}, noise=jt.Normal(1.0), method=METHOD, **options)


def test_a_sample_at_the_time_of_a_dose_follows_the_order_of_the_rows():
    nan = np.nan
    rows = [(-1, nan, 1), (0, nan, 1), (0, 10, nan), (0, nan, 1), (12, nan, 1), (12, 5, nan), (12, nan, 1)]
    table = pd.DataFrame([("a", *row) for row in rows], columns=["id", "t", "amount", "body"])
    table.loc[len(table)], table.loc[len(table) + 1] = ("b", -3, 2, nan), ("b", 1, nan, 1)
    trough = 10 * np.exp(-2.4)
    predicted = dosed(table).predict({"k": 0.2}).predicted
    assert_allclose(predicted, [0, 0, 10, trough, trough + 5, 2 * np.exp(-0.8)], rtol=1e-6)
    with pytest.raises(ValueError, match="time of a dose"):
        dosed(table[::-1])


def test_a_sample_in_the_row_of_its_dose_is_refused_only_if_the_order_matters():
    table = {"id": [1] * 3, "t": [0.0, 2.0, 3.0], "amount": [10.0, 10.0, 0.0], "body": [np.nan, 3.7, 8.3]}
    with pytest.raises(ValueError, match=r"row 1 .* t = 2.* a row each"):
        dosed(table)
    oral = jt.Experiment.from_table(
        table, by="id", time="t", data="body", dose=("amount", "gut"), y0={"gut": 0.0, "body": 0.0}
    )
    assert "2 measurements" in repr(jt.Study(lambda t, y, p: {"gut": -y["gut"], "body": y["gut"]}, oral, {}))


@pytest.mark.slow
def test_a_dose_that_a_parameter_moves_before_the_start_is_not_dropped():
    run = jt.Experiment(0.0, [1.0], [1.0], stops=lambda p: p["lag"], at_stop=lambda i, t, y, p: y + 1)
    study = jt.Study(lambda t, y, p: -y, run, {"lag": 0.5}, noise=jt.Normal(1.0), method=METHOD)
    assert study.predict({"lag": 0.5}).predicted[0] == pytest.approx(np.exp(-0.5))
    with pytest.warns(jt.SolveWarning, match="before t0"):
        study.predict({"lag": -0.5})


def test_functions_and_stops_that_differ_between_experiments_share_a_program():
    def experiment(start, times, amounts):
        at_stop = lambda i, t, y, p: {"body": y["body"] + jnp.asarray(amounts)[i]}
        y0 = (lambda p: {"body": start * p["k"]}) if start else {"body": 0.0}
        return jt.Experiment(y0, [1.0, 5.0], [1.0, 1.0], stops=times, at_stop=at_stop if times else None)

    plans = [(0.0, [0.0, 2.0], [1.5, 2.5]), (3.0, [4.0], [7.5]), (2.0, None, None)]
    study = jt.Study(decay, [experiment(*plan) for plan in plans], {"k": 0.2}, method=METHOD)
    exact = [
        start * 0.5 * np.exp(-0.5 * t)
        + sum(a * np.exp(-0.5 * (t - s)) for s, a in zip(times or [], amounts or [], strict=True) if s <= t)
        for start, times, amounts in plans
        for t in (1, 5)
    ]
    assert_allclose(study.predict({"k": 0.5}).predicted, exact, rtol=1e-6)
    assert len(study._design.objective.simulator.batches) == 1


@pytest.mark.slow
def test_settling_steady_states_and_constants_for_each_row():
    ts, which = np.array([2.0, 0.5, np.inf, 0.5, 1.0]), np.array([0, 1, 1, 0, 1])
    inputs = [2.0, 3.0, 0.5]

    def exact(x, u):
        k, source, *gains = x
        return np.array(gains)[which] * (u + (0.5 - u) * np.exp(-k * ts)) * source / k

    truth, noise = [0.8, 1.5, 1.0, 2.0], np.random.default_rng(0).normal(0, 0.05, (3, 5))
    data = [exact(truth, u) + row for u, row in zip(inputs, noise, strict=True)]
    experiments = [
        jt.Experiment(
            0.0,
            ts,
            {"seen": values},
            constants={"u": u},
            settle={"u": 1.0},
            after_settle=lambda y, p: y / 2,
            row_constants={"which": which},
        )
        for u, values in zip(inputs, data, strict=True)
    ]

    def observe(t, y, p):
        # The second column is never measured, and neither it nor its slope is finite.
        return {"seen": jnp.stack([p["gain0"], p["gain1"]])[p["which"]] * y, "odd": jnp.sqrt(-y * p["k"])}

    study = jt.Study(
        lambda t, y, p: p["inflow"] - p["k"] * y,
        experiments,
        {"k": 1.0, "source": 1.0, "gain0": jt.Parameter(1.0, fixed=True), "gain1": 1.0},
        derive=lambda p: {"inflow": p["source"] * p["u"]},
        observe=observe,
        noise=jt.Normal(0.05),
        method=METHOD,
    )
    residuals = lambda x: np.ravel(np.array([exact(x, u) for u in inputs]) - data) / 0.05
    res, best = study.fit(), least_squares(lambda x: residuals(np.insert(x, 2, 1.0)), [1, 1, 1])
    assert res.success and res.names == ("k", "source", "gain1")
    assert_allclose([res.params[name] for name in res.names], best.x, rtol=1e-5)
    assert_allclose(res.covariance, np.linalg.inv(best.jac.T @ best.jac), rtol=1e-3)
    assert len(study._design.objective.simulator.batches[0]._settlers(np.arange(3))[0]) == 1


@pytest.mark.slow
def test_the_course_gives_the_derivatives_of_a_steady_state_that_keeps_a_total(monkeypatch, caplog):
    def f(t, y, p):
        return (p["k"] * p["u"] * y[0] - y[1]) * jnp.array([-1, 1])

    def exact(x, u):
        k, total = x
        start = total * np.array([1, k * (1 + u) / 2]) / (1 + k * (1 + u))
        rates = np.outer([-1, 1], [k * u, -1])
        return np.array([(expm(rates * t) @ start)[1] + (t > 1) * expm(rates * (t - 1))[1, 1] for t in ts])

    ts, inputs = np.array([0.2, 0.5, 1.5, 3.0]), [0.5, 2.0]
    noise = np.random.default_rng(0).normal(0, 0.05, (2, 4))
    data = [exact([0.8, 3.0], u) + row for u, row in zip(inputs, noise, strict=True)]
    experiments = [
        jt.Experiment(
            lambda p: jnp.array([p["total"], 0]),
            ts,
            values,
            constants={"u": u},
            settle={"u": 1 + u},
            after_settle=lambda y, p: y * jnp.array([1, 0.5]),
            stops=[1.0],
            at_stop=lambda i, t, y, p: y + jnp.array([0, 1]),
        )
        for u, values in zip(inputs, data, strict=True)
    ]
    options = {"observe": lambda t, y, p: y[1], "noise": jt.Normal(0.05)}
    study = jt.Study(f, experiments, {"k": 1.0, "total": 2.0}, **options)
    best = least_squares(lambda x: np.ravel([exact(x, u) for u in inputs] - np.array(data)) / 0.05, [1, 2])

    def check(res):
        assert_allclose(list(res.params.values()), best.x, rtol=1e-5)
        assert_allclose(res.covariance, np.linalg.inv(best.jac.T @ best.jac), rtol=1e-4)

    monkeypatch.setattr("jaxtaylor.fitting.simulate.simulator.cores", lambda: 2)
    with jax.log_compiles():
        check(study.fit())
    assert sum("Compiling jit(_run)" in record.getMessage() for record in caplog.records) == 3
    (batch,) = study._design.objective.simulator.batches
    assert not batch.settle.is_compiled(True)

    # A rerun that ends elsewhere gives way to the stage's own derivatives.
    monkeypatch.setattr(batch, "_reruns", batch._reruns._replace(constants={"u": np.zeros(2)}))
    study._design.objective.simulator._plans.clear()
    check(study.fit())
    assert batch.settle.is_compiled(True)


@pytest.mark.slow
def test_a_baseline_without_the_pathogen_is_steady_although_it_would_spread():
    def f(t, y, p):
        return {"cells": p["source"] - y["cells"], "virus": (y["cells"] - 1) * y["virus"]}

    ts, infect = np.array([0.5, 1.0]), lambda y, p: y | {"virus": 1e-3}
    data = {"virus": 1e-3 * np.exp(2 * ts)}
    experiment = jt.Experiment({"cells": 0.1, "virus": 0.0}, ts, data, settle={}, after_settle=infect)
    result = jt.Study(f, [experiment], {"source": 2.0}, noise=jt.LogNormal(0.1)).fit()
    assert result.params["source"] == pytest.approx(3, rel=1e-4)
    assert result.stderr["source"] == pytest.approx(0.1 / np.linalg.norm(ts), rel=1e-3)
