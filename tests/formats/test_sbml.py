"""SBML models against closed forms, SciPy and the SBML test suite."""

import math
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from sbml_writer import write_sbml
from scipy.linalg import expm
from support.suites import FOLDER, check_sbml_case, sbml_cases

import jaxtaylor as jt
from jaxtaylor.formats.formulas import programs

RECEPTOR = Path(__file__).parents[2] / "examples/receptor/model.xml"


@pytest.fixture
def read(tmp_path):
    return lambda **parts: jt.read_sbml(write_sbml(tmp_path / "model.xml", **parts))


def at_start(model, ids, p=None):
    return {name: float(x) for name, x in model.observe(ids)(0.0, model.y0(p), p).items()}


def receptor_exactly(t, ligand=1.0, free=1.0):
    rates = [[-0.5 * ligand, 0.2, 0.03], [0.5 * ligand, -0.3, 0], [0, 0.1, -0.03]]
    return expm(t * np.array(rates)) @ [free, 0, 0]


@pytest.mark.core
def test_a_model_is_solved_with_overridden_constants_and_initial_values():
    model, ts, params = jt.read_sbml(RECEPTOR), [1.0, 5.0], {"ligand": 2, "free": 3.0, "V": 4.0}
    assert model.parameters == {"V": 1, "ligand": 1, "k_on": 0.5, "k_off": 0.2, "k_in": 0.1, "k_back": 0.03}
    found = model.values(model.solve(ts, params), ["free", "bound", "uptake", "V"], amounts=["free"])
    free, bound, _ = np.transpose([receptor_exactly(t, 2, 3) for t in ts])
    np.testing.assert_allclose(list(found.values()), [4 * free, bound, 0.4 * bound, [4, 4]], rtol=1e-5)


@pytest.mark.parametrize(
    ("params", "message"),
    [
        ({"k_onn": 1}, "Did you mean 'k_on'"),
        ({"uptake": 1}, "cannot be set"),
        ({"k_on": [1, 2]}, "one number"),
    ],
)
def test_a_wrong_override_is_named(params, message):
    with pytest.raises(ValueError, match=message):
        jt.read_sbml(RECEPTOR).solve([1.0], params)


FORMULAS = {
    "log(2, 8 * x) + log10(x) + ln(x)": 2 + math.log10(0.5) + math.log(0.5),
    "root(3, -16 * x) + sqrt(x)": -2 + 0.5**0.5,
    "rem(-14 * x, 2) + 10 * quotient(-14 * x, 2)": -31,
    "factorial(10 * x) + floor(-x) + ceil(x) + abs(-x)": 120.5,
    "sec(x) + coth(x) + arccot(-x) + arcsech(x)": 1 / math.cos(0.5)
    + 1 / math.tanh(0.5)
    - math.atan(2)
    + math.acosh(2),
    "(0 < x < 1) + 2 * xor(x, true, true) + 4 * implies(x > 0, false) + 8 * (x != 0.5)": 3,
    "piecewise(1, x > 1, 2, x > 0, 3) + max(x, -1, 0.25) * min(x, 3)": 2.25,
    "plus() + times() + and() + or() + x^-2 + x^x": 6 + 0.5**0.5,
    "twice(twice(x, 1), x) + avogadro * 1e-23": 4.5 + 6.02214179,
}


def test_the_operators_of_mathml(read):
    rules = {f"r{i}": formula for i, formula in enumerate(FORMULAS)}
    model = read(
        parameters={"x": 0.5} | dict.fromkeys(rules),
        rules=rules,
        functions={"twice": "lambda(y, x, 2 * y + x)"},
    )
    np.testing.assert_allclose(list(at_start(model, rules).values()), list(FORMULAS.values()), rtol=1e-14)


def test_the_branch_not_taken_does_not_spoil_a_gradient(read):
    model = read(parameters={"k": -1.0, "x": 0.0}, rates={"x": "piecewise(sqrt(k) / x, k > 0, 3 * k)"})
    assert jax.grad(lambda k: model.f(0.0, model.y0(), {"k": k})[0])(-1.0) == 3


LAWS = [
    "{k} * {a}",
    "V * {k} * {a} * {b}",
    "{k} * {a} / (2 + {b}) - {b}^2",
    "{k} * total * exp(-time)",
    "{k}",
    "{a}",
]


@pytest.fixture(scope="module")
def network(tmp_path_factory):
    """A network large enough to be evaluated as arrays, and its right-hand side in plain Python."""
    rng, names = np.random.default_rng(0), [f"s{i}" for i in range(12)]
    pairs = [rng.choice(names, 2) for _ in range(150)]
    reactions = {
        f"v{j}": (a, f"{b} {b}", LAWS[j % 6].format(k=f"k{j % 7}", a=a, b=b))
        for j, (a, b) in enumerate(pairs)
    }
    parameters = {f"k{j}": 1.0 + j for j in range(7)}
    path = tmp_path_factory.mktemp("network") / "model.xml"
    rules = {"total": " + ".join(names)}
    model = jt.read_sbml(
        write_sbml(path, parameters | {"total": None}, dict.fromkeys(names, 1.0), 2.0, reactions, rules)
    )
    assert programs.is_long(model._variant({}).equations.slopes.rates)

    def expected(t, y):
        slopes = np.zeros(12)
        for j, (a, b) in enumerate(pairs):
            k, (a, b) = 1.0 + j % 7, map(names.index, (a, b))
            laws = [
                k * y[a],
                2 * k * y[a] * y[b],
                k * y[a] / (2 + y[b]) - y[b] ** 2,
                k * sum(y) * np.exp(-t),
                k,
                y[a],
            ]
            slopes[a] -= laws[j % 6] / 2
            slopes[b] += laws[j % 6]
        return slopes

    return jax.jit(model.f), expected


@given(st.lists(st.floats(0, 10), min_size=12, max_size=12))
def test_rate_laws_evaluated_by_shape_give_the_same_slopes(network, y):
    np.testing.assert_allclose(network[0](0.3, np.array(y)), network[1](0.3, y), rtol=1e-12, atol=1e-10)


@pytest.mark.slow
def test_a_nonlinear_algebraic_rule_becomes_a_dae(read):
    model = read(parameters={"x": 1.0, "z": 3.0}, rates={"x": "z"}, algebraic=["z^2 - x"], variable=["z"])
    np.testing.assert_allclose(model.values(model.solve([0.0, 2.0]), "z")["z"], [1, 2], rtol=1e-5)


def test_an_algebraic_rule_leaves_alone_what_has_an_initial_assignment(read):
    parts = {"rules": {"z": "2 * x"}, "initial": {"a": "4"}, "algebraic": ["z - a"], "variable": "xa"}
    assert at_start(read(parameters={"x": 1.0, "a": 0.0, "z": None}, **parts), ["a", "x"]) == {"a": 4, "x": 2}


@pytest.mark.slow
def test_fast_reactions_stay_at_equilibrium_through_an_event(read):
    """Three quarters of the total is B, which alone decays. The dose of A is shared out before it is read."""
    model = read(
        parameters={"k": 3.0, "seen": 0.0},
        species={"A": 1.0, "B": 0.0},
        size=2.0,
        reactions={"on": ("A", "B", "k * A"), "off": ("B", "A", "B"), "loss": ("B", "", "V * B")},
        fast=["on", "off"],
        events=[("time >= 1", {"A": "A + 4"}), ("B > 2", {"seen": "B"})],
    )

    def course(k):
        found = model.values(model.solve([0.0, 2.0], {"k": k}, rtol=1e-9), ["B", "seen"])
        return jax.numpy.append(found["B"], found["seen"][-1])

    def exact(k):
        share = k / (1 + k)
        dosed = share * (jax.numpy.exp(-share) + 4)
        return jax.numpy.array([share, dosed * jax.numpy.exp(-share), dosed])

    np.testing.assert_allclose(course(3.0), exact(3.0), rtol=1e-7)
    np.testing.assert_allclose(jax.jacrev(course)(3.0), jax.jacrev(exact)(3.0), rtol=1e-6)


@pytest.mark.slow
def test_a_fast_reaction_runs_to_the_equilibrium_that_lies_ahead(read):
    """B = 0 is the nearer one."""
    reactions = {"grow": ("A", "B", "A * B"), "idle": ("C", "", "0 * C"), "loss": ("B", "C", "B")}
    model = read(species={"A": 3.0, "B": 2.0, "C": 1.0}, reactions=reactions, fast=["grow", "idle"])
    expected = [[0, 5, 1], [0, 5 / math.e, 6 - 5 / math.e]]
    np.testing.assert_allclose(model.solve([0.0, 1.0]).ys, expected, rtol=1e-6, atol=1e-12)


def test_the_f_of_a_dae_is_refused_without_its_mass(read):
    model = read(species={"A": 1.0, "B": 0.0}, reactions={"v": ("A", "B", "2 * A - B")}, fast=["v"])
    np.testing.assert_array_equal(np.sort(model.mass.sum(1)), [0, 2])
    with pytest.raises(ValueError, match=r"mass=model\.mass"):
        jt.solve(model.f, np.ones(2), [0.0, 1.0])


def test_a_function_annotated_as_the_derivative_is_the_rate(tmp_path):
    parts = {"rates": {"x": "-3 * x"}, "rules": {"r": "d(x)"}, "functions": {"d": "lambda(a, NaN)"}}
    path = write_sbml(tmp_path / "model.xml", {"x": 2.0, "r": None}, **parts)
    note = """<annotation><symbols xmlns="http://sbml.org/annotations/symbols"
        definition="http://en.wikipedia.org/wiki/Derivative"/></annotation>"""
    path.write_text(path.read_text().replace('id="d">', 'id="d">' + note))
    assert at_start(jt.read_sbml(path), "r") == {"r": -6}


def test_an_infinite_term_of_a_large_model_stays_in_its_own_rate(read):
    rates = {f"s{i}": f"1 / (1 + (2 / s{i})^2) + 3 / (1 + (2 / s{i})^2 + s{(i + 7) % 40})" for i in range(40)}
    model = read(parameters=dict.fromkeys(rates, 2.0) | {"s3": 0.0}, rates=rates)
    np.testing.assert_allclose(model.f(0.0, model.y0())[:5], [1.25, 1.25, 1.25, 0, 1.25])


@pytest.mark.parametrize(
    ("parts", "message"),
    [
        ({"events": [("time > 1", {"x": "1"}, {"delay": "-1"})]}, "must not be negative"),
        ({"rules": {"x": "delay(k, 1)"}}, "delay"),
        ({"species": {"A": 1.0}, "reactions": {"v": ("A", "", None)}}, "'v'.*no kinetic law"),
        ({"rules": {"x": "g(1)"}, "functions": {"g": "lambda(a, NaN)"}}, "'g' has NaN"),
        ({"rules": {"x": "kk"}}, r"line \d+.*'kk' is not defined. Did you mean 'k'"),
        ({"rules": {"x": "k", "k": "x"}}, "in a circle"),
        ({"rules": {"x": "g(1)"}, "functions": {"g": "lambda(a, g(a))"}}, "calls itself"),
        ({"rules": {"x": "1"}, "rates": {"x": "1"}}, "already set"),
        ({"algebraic": ["x - k"]}, "algebraic rule"),
        (
            {
                "rules": {"x": "g30(k)"},
                "functions": {"g0": "lambda(a, sin(a))"}
                | {f"g{i + 1}": f"lambda(a, g{i}(g{i}(a)))" for i in range(30)},
            },
            "limit",
        ),
    ],
)
def test_what_is_unsupported_or_senseless_is_refused_by_name(read, parts, message):
    with pytest.raises(jt.FormatError, match=message):
        read(parameters={"x": 1.0, "k": 1.0}, **parts)


def test_a_value_that_the_file_leaves_open_must_be_given(read):
    model = read(parameters={"x": 1.0, "k": None}, rates={"x": "k"})
    assert model.f(0.0, [1.0], {"k": 2.0}) == 2
    with pytest.raises(jt.FormatError, match="'k' has no value"):
        model.solve([1.0])


def test_a_long_chain_of_rules_needs_no_recursion(read):
    rules = {f"r{i + 1}": f"r{i} + 1" for i in range(1500)}
    model = read(parameters=dict.fromkeys(rules) | {"r0": 0.0}, rules=rules)
    assert at_start(model, "r1500") == {"r1500": 1500}


def test_importing_the_package_needs_none_of_the_extras():
    code = "import sys, jaxtaylor; print(*{'libsbml', 'petab', 'pandas', 'sympy', 'yaml'} & set(sys.modules))"
    done = subprocess.run(
        [sys.executable, "-c", code], cwd=RECEPTOR.parents[2], capture_output=True, check=True
    )
    assert not done.stdout.strip()


# Level 1, variable stoichiometry, a fast reaction, submodels, rateOf, a varying size, conversion factors.
@pytest.mark.slow
@pytest.mark.parametrize("case", ["00150", "00990", "00870", "01170", "01460", "01510", "01650"])
def test_a_spread_of_the_sbml_test_suite(case):
    if not sbml_cases():
        pytest.skip("the SBML test suite is not in $JAXTAYLOR_DATA/sbml")
    assert check_sbml_case(FOLDER / "sbml" / case) == "passed"
