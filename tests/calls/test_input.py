"""Mistakes in a call raise and name their cause; mistakes in traced values become a status."""

import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxtaylor as jt


def decay(t, y, args):
    return -y


MISTAKES = [
    ({"ts": [0, 2, 1]}, ValueError, "monotone"),
    ({"ts": [0, np.nan]}, ValueError, "ts holds NaN"),
    ({"ts": [0, np.inf]}, ValueError, "finite"),
    ({"ts": []}, ValueError, "ts is empty"),
    ({"ts": 1.0}, ValueError, "one-dimensional"),
    ({"ts": ["a"]}, TypeError, "ts must hold numbers"),
    ({"ts": [0, 1], "t0": 0.5}, ValueError, "t0"),
    ({"y0": [1.0, np.nan]}, ValueError, "y0 holds NaN"),
    ({"y0": None}, ValueError, "y0 is empty"),
    ({"y0": np.ones(2, np.float16)}, TypeError, "half precision"),
    ({"rtol": -1}, ValueError, "rtol"),
    ({"atol": np.nan}, ValueError, "atol"),
    ({"atol": np.ones(3)}, ValueError, "atol"),
    ({"rtol": 0, "atol": 0}, ValueError, "both zero"),
    ({"f": lambda t, y, args: y[:1]}, ValueError, r"shape \(1,\) where y0 has shape \(2,\)"),
    ({"f": lambda t, y, args: {"a": y}}, TypeError, "result of f"),
    ({"f": lambda t, y, args: (y[0],), "y0": (1.0, 2.0)}, ValueError, "structure"),
    ({"f": lambda t, y, args: None}, TypeError, "returned None"),
    ({"f": lambda t, y, args: 1j * y}, TypeError, "Make y0 complex"),
    ({"f": lambda y, t, args: -y}, TypeError, "time first"),
    ({"f": lambda c, time, k: -c}, TypeError, "time first"),
    ({"events": jt.Event(lambda y, t, args: y[0])}, TypeError, "time first"),
    ({"f": lambda t, y: y}, TypeError, r"f\(t, y, args\)"),
    ({"f": lambda t, y, args: np.sin(np.asarray(y))}, TypeError, "jax.numpy"),
    ({"method": "Radau"}, TypeError, "method"),
    ({"method": jt.AIT}, TypeError, "method"),
    ({"steps": 0}, ValueError, "steps"),
    ({"steps": 2.5}, TypeError, "steps"),
    ({"steps": 5, "dtmax": 0.1}, ValueError, "dtmax"),
    ({"dt0": -0.1}, ValueError, "dt0"),
    ({"max_steps": 0}, ValueError, "max_steps"),
    ({"at_stop": lambda i, t, y, args: y}, ValueError, "stops was not given"),
    ({"stops": [np.nan]}, ValueError, "stops"),
    ({"stops": [0.5], "at_stop": lambda t, y, args: y}, TypeError, r"at_stop\(i, t, y, args\)"),
    ({"events": lambda t, y, args: y[0]}, TypeError, "jt.Event"),
    ({"events": jt.Event(lambda t, y, args: y[0] > 0)}, ValueError, "crosses zero"),
    ({"events": jt.Event(lambda t, y, args: y)}, ValueError, "one real number"),
    ({"dtype": jnp.float16}, ValueError, "dtype"),
    ({"y0": {"x": 1.0, "a": 0.0}, "f": lambda t, y, args: y, "mass": [1, 0]}, ValueError, "sorts the keys"),
    ({"mass": np.eye(3)}, ValueError, "mass"),
    ({"mass": [1, 0], "method": jt.AET(4)}, ValueError, "singular"),
    ({"mass": np.ones((2, 2)), "method": jt.AIT(2, newton="schur")}, ValueError, "singular"),
    ({"jacobian": np.eye(2)}, TypeError, "Banded"),
    ({"jacobian": jt.Sparse(np.eye(3))}, ValueError, "shape"),
    ({"y0": np.ones(300_000), "steps": 10}, ValueError, "Banded"),
]


@pytest.mark.parametrize(("changes", "error", "words"), MISTAKES)
def test_a_mistake_in_the_call_names_its_cause(changes, error, words):
    with pytest.raises(error, match=words):
        jt.solve(**{"f": decay, "y0": np.ones(2), "ts": [0.0, 1.0]} | changes)


def test_times_that_float32_would_merge_are_refused():
    with jax.enable_x64(False), pytest.raises(ValueError, match="cannot tell the times"):
        jt.solve(decay, 1.0, 1e9 + np.arange(3.0), dtype=jnp.float32)


def test_a_mistake_in_a_traced_value_is_a_status():
    solve = jax.jit(lambda y0, ts, rtol: jt.solve(decay, y0, ts, rtol=rtol))
    good = (1.0, jnp.array([0.0, 1.0, 2.0]), 1e-6)
    for position, bad, status, words in [
        (0, np.nan, jt.Status.BAD_INITIAL_STATE, "y0"),
        (1, jnp.array([0.0, 2.0, 1.0]), jt.Status.BAD_TIMES, "monotone"),
        (1, jnp.array([0.0, np.nan, 1.0]), jt.Status.BAD_TIMES, "finite"),
        (2, -1.0, jt.Status.BAD_OPTION, "rtol"),
    ]:
        sol = solve(*good[:position], bad, *good[position + 1 :])
        assert sol.status is status
        assert words in sol.message
        assert not sol.success
        assert np.isnan(sol.ys).all()


def test_every_status_has_a_message():
    from jaxtaylor.status import explain

    assert len({explain(status, 1.0) for status in jt.Status}) == len(jt.Status)


def test_import_changes_no_setting_and_needs_no_extra():
    script = (
        "import sys, jax; before = dict(jax.config.values); import jaxtaylor;"
        "assert before == {name: jax.config.values[name] for name in before};"
        "assert not {'matplotlib', 'pandas'} & set(sys.modules)"
    )
    subprocess.run([sys.executable, "-c", script], check=True)


@pytest.mark.cpu_only
@pytest.mark.parametrize("too_much", [{"ts": np.linspace(0, 1, 10**6)}, {"max_events": 2 * 10**9}])
def test_results_too_large_for_memory_are_refused_before_compiling(too_much):
    event = jt.Event(lambda t, y, _: y[0], action=lambda t, y, _: y)
    solve = lambda y0: jt.solve(
        lambda t, y, _: -y, y0, method=jt.AET(2), events=event, **{"ts": [0, 1]} | too_much
    )
    with pytest.raises(ValueError, match="GiB of memory"):
        jax.eval_shape(jax.vmap(solve), np.ones((1000, 1000)))


def test_more_fixed_steps_than_the_default_limit_are_all_taken():
    sol = jt.solve(lambda t, y, _: -y, 1.0, [0, 1], steps=1_100_000, method=jt.AET(1))
    assert sol.success and sol.y_end == pytest.approx(np.exp(-1))


@pytest.mark.parametrize(
    "read",
    [
        lambda k: k[2],
        lambda k: k[-3],
        lambda k: k[np.array([0, 2])].sum(),
        lambda k: jax.jit(lambda k: k[5])(k),
    ],
)
def test_a_constant_index_past_the_end_is_refused(read):
    with pytest.raises(IndexError, match=r"reads index -?[235] .* shape \(2,\)"):
        jt.solve(lambda t, y, k: -read(k) * y, 1.0, [0, 1], np.ones(2))


def test_habits_from_scipy_get_our_spelling():
    decay = lambda t, y, k: -k * y
    with pytest.raises(TypeError, match="`a, b = args`"):
        jt.solve(lambda t, y, a, b: a - b * y, 1.0, [0, 1], args=(1.0, 2.0))
    for name, cure in {"t_eval": "third argument, ts", "max_step": "dtmax", "rtoll": "mean rtol"}.items():
        with pytest.raises(TypeError, match=cure):
            jt.solve(decay, 1.0, [0, 1], 1.0, **{name: 1.0})
