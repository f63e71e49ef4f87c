"""SBML's events against section 4.12 of its specification, by counts and closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from sbml_writer import write_sbml

import jaxtaylor as jt

NOW = {"remembers": False}
FIRST = NOW | {"initial": False}


@pytest.fixture
def read(tmp_path):
    return lambda **parts: jt.read_sbml(write_sbml(tmp_path / "model.xml", **parts))


def at_start(model, ids):
    return {name: float(x) for name, x in model.observe(ids)(0.0, model.y0(), None).items()}


def course(model, ts, ids, **options):
    sol = model.solve(ts, **options)
    assert sol.success, sol.message
    return {name: x.tolist() for name, x in model.values(sol, ids).items()}


def test_events_cascade_in_order_with_their_own_rules(read):
    events = [
        ("a > 0", {"b": "a + 1", "a": "0"}, {"initial": False}),
        ("a > 0", {"remembered": "a"}, {"initial": False}),
        ("a > 0", {"fresh": "a + 10"}, {"initial": False, "remembers": False}),
        ("a > 0", {"dropped": "1"}, {"initial": False, "persistent": False}),
        ("b > 0", {"caused": "b"}),
        ("a >= 0", {"never": "1"}),
    ]
    expected = {"b": 6, "remembered": 5, "fresh": 10, "dropped": 0, "caused": 6, "never": 0}
    assert (
        at_start(read(parameters={"a": 5.0} | dict.fromkeys(expected, 0.0), events=events), expected)
        == expected
    )


def test_an_event_that_resizes_a_compartment_keeps_the_amounts(read):
    events = [("true", {"V": "0.2", "assigned": "0.2"}, {"initial": False})]
    model = read(
        species={"assigned": 2.0, "idle": 2.0, "ruled": 2.0}, size=0.5, rates={"ruled": "1"}, events=events
    )
    assert at_start(model, model.species) == pytest.approx({"assigned": 0.5, "idle": 5, "ruled": 5})


@pytest.mark.slow
def test_triggers_fire_once_at_each_crossing_and_from_equality(read):
    events = [
        ("time >= 1", {"at": "at + 1"}),
        ("time > 1 && time <= 2.5", {"after": "after + 1"}),
        ("2 * time == 4", {"equal": "equal + 1"}),
        ("time > 0", {"begun": "begun + 1"}),
        ("x > 0", {"left": "left + 1"}),
        ("h <= 0", {"v": "-v", "bounces": "bounces + 1"}),
    ]
    expected = {
        "at": [1, 1, 1],
        "after": [0, 1, 1],
        "equal": [0, 1, 1],
        "begun": [1, 1, 1],
        "left": [1, 1, 1],
        "bounces": [1, 1, 3],
    }
    parameters = dict.fromkeys([*expected, "x", "v"], 0.0) | {"h": 0.25}
    model = read(parameters=parameters, rates={"x": "1", "h": "v", "v": "-1"}, events=events)
    found = model.values(model.solve([1.0, 2.0, 4.0]), expected)
    np.testing.assert_allclose(list(found.values()), list(expected.values()), atol=1e-12)


@pytest.mark.slow
def test_gradients_follow_the_times_of_events_and_switches(read):
    events = [("time >= T", {"k": "2 * k"}), ("x < level", {"x": "1"})]
    p = {"T": 0.3, "S": 0.6, "level": 0.5, "k": 1.0}
    model = read(parameters=p | {"x": 1.0}, rates={"x": "piecewise(-k * x, time < S, 0)"}, events=events)
    found = jax.grad(lambda p: model.values(model.solve([0.7], p, rtol=1e-9), "x", p)["x"][0])(p)
    expected = jax.grad(lambda p: jax.numpy.exp(-p["k"] * (2 * p["S"] - p["T"])) / p["level"])(p)
    np.testing.assert_allclose(jax.tree.leaves(found), jax.tree.leaves(expected), rtol=1e-6)


def test_priorities_are_worked_out_again_after_each_execution(read):
    def writes(digit, priority, **more):
        return "true", {"log": f"10 * log + {digit}", **more}, FIRST | {"priority": priority}

    events = [
        writes(1, "1"),
        writes(2, "p"),
        writes(3, "3", p="2"),
        ("log > 0", {"log": "10 * log + 4"}, NOW),
    ]
    assert at_start(read(parameters={"log": 0.0, "p": 0.0}, events=events), "log") == {"log": 3214}


def test_an_event_that_is_triggered_twice_in_a_cascade_executes_twice(read):
    events = [
        ("true", {"x": "1", "p": "1"}, FIRST),
        ("p > 0", {"x": "0", "q": "1"}),
        ("q > 0", {"x": "2"}),
        ("x > 0", {"log": "10 * log + x"}, NOW),
        ("x > 0", {"last": "x"}),
    ]
    model = read(parameters=dict.fromkeys(["x", "p", "q", "log", "last"], 0.0), events=events)
    assert at_start(model, ["log", "last"]) == {"log": 22, "last": 2}


def test_equal_priorities_have_equal_chances_in_a_long_cascade(read):
    rival = FIRST | {"priority": "1", "persistent": False}
    events = [("open == 1", {name: f"{name} + 1", "open": "0"}, rival) for name in "ab"]
    events.append(("open == 0 && a + b < 1000", {"open": "1"}))
    found = at_start(read(parameters={"a": 0.0, "b": 0.0, "open": 1.0}, events=events), ["a", "b"])
    assert found["a"] + found["b"] == 1000 and abs(found["a"] - 500) < 4 * 16


# Each with its count at t = 24, 48 and 100, where x = y = t.
COUNTS = {
    "x > 30 || y > 30": [0, 1, 1],
    "x > 30 && y > 30": [0, 1, 1],
    "xor(x > 30, y > 40)": [0, 1, 1],
    "(x + 1) * piecewise(0, time < 30, 1) > 0.5": [0, 1, 1],
    "rem(time, 24) == 8": [1, 2, 4],
    "rem(time, 24) == 0": [1, 2, 4],
    "rem(time + 1000, 0.8) == 0": [30, 60, 125],
    "rem(time, 24) > 0": [1, 2, 5],
    "time - 24 * floor(time / 24) < 1": [1, 2, 4],
    "ceil(time / 24) == time / 24": [1, 2, 4],
    "floor(time / 24) > {n}": [1, 2, 4],
    "time == 24 * ({n} + 1)": [1, 2, 4],
    "time > 24 * ({n} + 1)": [0, 1, 4],
    "time != 24": [0, 1, 1],
    "x == 30": [0, 1, 1],
    "x - 30 == 0 && time > 1": [0, 1, 1],
    "sin(time / 5) < 0": [1, 2, 3],
    "quotient(x - 50, 20) == 0": [0, 1, 1],
    "x / y > 0.5": [1, 1, 1],
}


def test_each_kind_of_trigger_fires_once_each_time_that_it_turns_true(read):
    names = {trigger: f"n{i}" for i, trigger in enumerate(COUNTS)}
    events = [(trigger.format(n=n), {n: f"{n} + 1"}) for trigger, n in names.items()]
    parameters = dict.fromkeys([*names.values(), "x", "y"], 0.0)
    model = read(parameters=parameters, rates={"x": "1", "y": "1"}, events=events)
    found = course(model, [24.0, 48.0, 100.0], names.values(), max_steps=1500)
    assert dict(zip(COUNTS, found.values(), strict=True)) == COUNTS


@pytest.fixture(scope="module")
def dosed(tmp_path_factory):
    """A dose is drawn up every period, and arrives after a lag unless `stop` comes first."""
    events = [
        ("time >= next", {"next": "next + period", "drawn": "time"}),
        ("time >= next", {"x": "x + time"}, {"delay": "lag", "remembers": False}),
        ("time >= next", {"kept": "time"}, {"delay": "lag"}),
        ("time >= 1 && time < stop", {"late": "1"}, {"delay": "lag", "persistent": False}),
    ]
    parameters = dict.fromkeys(["x", "kept", "late", "drawn"], 0.0) | {"period": 1.0, "lag": 2.5, "stop": 9.0}
    path = tmp_path_factory.mktemp("dosed") / "model.xml"
    parts = {"rates": {"x": "-0.3 * x"}, "initial": {"next": "period"}, "events": events}
    return jt.read_sbml(write_sbml(path, parameters | {"next": None}, **parts), max_pending=8)


def dosed_exactly(period, lag, end=10.01):
    arrivals = period * np.arange(1, 30) + lag
    return jnp.where(arrivals <= end, arrivals * jnp.exp(-0.3 * (end - arrivals)), 0).sum()


@pytest.mark.core
@given(st.integers(10, 40), st.integers(0, 70), st.sampled_from([2.03, 9.0]))
def test_several_delayed_executions_wait_at_once(dosed, period, lag, stop):
    p = {"period": period / 20, "lag": lag / 20, "stop": stop}
    found = course(dosed, [10.01], ["x", "kept", "late", "drawn"], params=p, max_steps=300)
    assert found["x"] == pytest.approx([float(dosed_exactly(p["period"], p["lag"]))], rel=1e-5)
    assert found["kept"] == pytest.approx([(200 - lag) // period * p["period"]], rel=1e-14)
    assert found["drawn"] == pytest.approx([200 // period * p["period"]], rel=1e-14)
    assert found["late"] == [1 + p["lag"] < stop]


@pytest.mark.parametrize(("lag", "status"), [(8.5, jt.Status.QUEUE_FULL), (-1.0, jt.Status.BAD_THRESHOLD)])
def test_a_delay_that_cannot_be_kept_fails_the_solve(dosed, lag, status):
    with pytest.warns(jt.SolveWarning, match="max_pending|negative"):
        assert dosed.solve([10.01], {"period": 1.0, "lag": lag, "stop": 9.0}).status == status


@pytest.mark.slow
@pytest.mark.parametrize("mode", [jax.jacfwd, jax.jacrev])
def test_derivatives_follow_delays(dosed, mode):
    def end(period, lag):
        return dosed.values(dosed.solve([10.01], {"period": period, "lag": lag}, rtol=1e-9), "x")["x"][0]

    expected = jax.grad(dosed_exactly, (0, 1))(1.1, 2.5)
    np.testing.assert_allclose(mode(end, (0, 1))(1.1, 2.5), expected, rtol=1e-6)


@pytest.mark.slow
def test_what_an_event_sets_stays_exact_and_may_switch_off_a_pole(read):
    model = read(
        parameters={"x": 1.0, "phase": 0.0, "lit": None},
        rules={"lit": "phase == 0.3"},
        rates={"x": "-0.01 * x * (1 + phase / (time - 19)^2)"},
        events=[("time >= 20", {"phase": "0.3"})],
    )
    found = course(model, np.linspace(20, 100, 81), ["lit", "x"])
    assert sum(found["lit"]) == 81
    assert found["x"][-1] == pytest.approx(np.exp(-1 - 0.003 * (1 - 1 / 81)), rel=1e-5)


@pytest.mark.slow
def test_thresholds_may_be_set_apart_and_an_idle_assignment_spoils_no_gradient(read):
    events = [("time >= A", {"z": "sqrt(x)"}), ("time >= B", {"z": "z / x"}, NOW)]
    parameters = {"x": 0.0, "z": 0.0, "k": 1.0}
    model = read(parameters=parameters, species={"A": 1.0, "B": 1.0}, rates={"x": "k"}, events=events)

    def end(k, later):
        p = {"k": k, "B": later}
        return jt.solve(model.f, model.y0(p), [0.0, 3.0], p, events=model.events).y_end[
            model.states.index("z")
        ]

    np.testing.assert_allclose(jax.grad(end, (0, 1))(4.0, 2.0), [-1 / 32, -1 / 8], rtol=1e-6)


def test_noise_fires_no_trigger_but_the_faintest_start_and_the_lowest_threshold_do(read):
    """z = (t - 2)^3 / 6e9 from t = 2 on, and x = exp(-t)."""
    events = [
        ("time >= 2", {"u": "1e-9"}),
        ("z > 0", {"begun": "time"}),
        ("x < 1e-11", {"gone": "time"}),
        ("v < 0", {"v": "0", "clamped": "1"}),
    ]
    parameters = dict.fromkeys(["u", "a", "b", "z", "begun", "gone", "clamped"], 0.0) | {"x": 1.0, "v": 1.0}
    rates = {"a": "u", "b": "a", "z": "b", "x": "-x", "v": "-100 * v"}
    found = course(
        read(parameters=parameters, rates=rates, events=events), [99.0], ["begun", "gone", "clamped"]
    )
    np.testing.assert_allclose(list(found.values()), [[2], [np.log(1e11)], [0]], rtol=1e-4)


REFILL = {"parameters": {"x": 1.0}, "rates": {"x": "-x"}, "events": [("x < 0.5", {"x": "1"})]}


@pytest.mark.parametrize("wrap", [lambda f: f, jax.jit, lambda f: lambda t, y, _: 2 * f(t, y)])
def test_f_is_refused_without_the_models_events(read, wrap):
    model = read(**REFILL)
    f, other = wrap(model.f), jt.Event(lambda t, y, _: t - 5, action=lambda t, y, _: y)
    for events in ((), other):
        with pytest.raises(ValueError, match=r"events=model\.events"):
            jt.solve(f, model.y0(), [0.0, 3.0], events=events)
    with pytest.raises(ValueError, match="without_events"):
        jt.steady_state(f, model.y0())
    assert model.without_events().events == ()


@pytest.mark.slow
@pytest.mark.parametrize("steps", [None, 40])
def test_the_events_go_with_ones_own_stops_and_events(read, steps):
    """The stop at 1 triggers a refill, and the next comes log 2 later."""
    model = read(**REFILL)
    options = {"stops": [1.0], "at_stop": lambda i, t, y, _: 0 * y, "steps": steps}
    sol = jt.solve(
        model.f, model.y0(), [0.0, 3.0], events=[*model.events, jt.Event(lambda t, *_: t - 2)], **options
    )
    np.testing.assert_allclose(
        sol.event_times[: sol.event_count], [np.log(2), 1, 1 + np.log(2), 2], rtol=1e-6
    )
    assert sol.event_indices[:5].tolist() == [0, 0, 0, 1, -1]


@pytest.mark.slow
def test_a_steady_state_waits_for_a_delayed_event(read):
    events = [("x > 0.5", {"u": "3"}, {"delay": "1e4"}), ("time > 1e6", {"k": "2"})]
    model = read(parameters={"x": 0.0, "u": 1.0, "k": 1.0}, rates={"x": "u - k * x"}, events=events)
    rest = jt.steady_state(model.f, model.y0(), events=model.events)
    assert rest.success and model.values(rest, "x")["x"] == pytest.approx(1.5)


@pytest.mark.slow
@pytest.mark.parametrize("trigger", ["h <= 0", "h < 0"])
def test_a_ball_does_not_fall_through_the_floor(read, trigger):
    parts = {"rates": {"h": "v", "v": "-2"}, "events": [(trigger, {"v": "-e * v"})]}
    model = read(parameters={"h": 1.0, "v": 0.0, "e": 0.5}, **parts)
    for e in (0.2, 0.5, 0.9):
        with pytest.warns(jt.SolveWarning, match="pile up"):
            assert model.solve([0.0, 30.0], {"e": e}).t_end == pytest.approx((1 + e) / (1 - e))


@pytest.mark.slow
def test_events_that_trigger_each_other_for_ever_fail_the_solve(read):
    events = [("time >= 1 && x == 0", {"x": "1"}), ("x == 1", {"x": "0"})]
    with pytest.warns(jt.SolveWarning, match="pile up"):
        assert read(parameters={"x": 0.0}, events=events).solve([2.0]).t_end == pytest.approx(1)


@pytest.mark.slow
def test_a_constraint_ends_the_solve_but_not_for_numerical_error(read):
    model = read(parameters={"x": 1.0, "u": 0.0}, rates={"x": "-x - u"}, constraints=["x >= 0"])
    assert model.solve([0.0, 1e4], {"u": 0.0}).success
    with pytest.warns(jt.SolveWarning, match="constraint"):
        assert model.solve([0.0, 1e4], {"u": 1.0}).t_end == pytest.approx(np.log(2), rel=1e-5)
