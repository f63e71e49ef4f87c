"""SBML models against closed forms, SciPy and the SBML test suite; and files that must be refused."""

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

RECEPTOR = Path(__file__).parent.parent / "examples/receptor/model.xml"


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
def test_a_trigger_that_counts_days_fires_on_each(read):
    model = read(parameters={"given": 0.0}, events=[("floor(time / 24) > given", {"given": "given + 1"})])
    assert model.values(model.solve([0.0, 250.0]), ["given"])["given"][-1] == pytest.approx(10)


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


@pytest.mark.slow
def test_a_nonlinear_algebraic_rule_becomes_a_dae(read):
    model = read(parameters={"x": 1.0, "z": 3.0}, rates={"x": "z"}, algebraic=["z^2 - x"], variable=["z"])
    np.testing.assert_allclose(model.values(model.solve([0.0, 2.0]), "z")["z"], [1, 2], rtol=1e-5)


@pytest.mark.parametrize(
    ("parts", "message"),
    [
        ({"events": [("time > 1", {"x": "1"}, {"delay": "1"})]}, "delay is not supported"),
        ({"rules": {"x": "delay(k, 1)"}}, "delay"),
        ({"events": [("time > 1", {name: "1"}, {"priority": "1"}) for name in "xk"]}, "priority"),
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


def test_using_f_without_the_models_events_warns(read):
    model = read(parameters={"x": 1.0}, events=[("time > 1", {"x": "2"})])
    with pytest.warns(UserWarning, match="model.events"):
        model.f(0.0, model.y0())
    (event,) = model.events
    assert event.condition(0.9, model.y0(), None) < 0 < event.condition(1.1, model.y0(), None)
    assert event.action(1.0, model.y0(), None) == 2


def test_a_value_that_the_file_leaves_open_must_be_given(read):
    model = read(parameters={"x": 1.0, "k": None}, rates={"x": "k"})
    assert model.f(0.0, [1.0], {"k": 2.0}) == 2
    with pytest.raises(jt.FormatError, match="'k' has no value"):
        model.solve([1.0])


def test_a_long_chain_of_rules_needs_no_recursion(read):
    rules = {f"r{i + 1}": f"r{i} + 1" for i in range(1500)}
    model = read(parameters=dict.fromkeys(rules) | {"r0": 0.0}, rules=rules)
    assert at_start(model, "r1500") == {"r1500": 1500}


TEXT = RECEPTOR.read_text("utf-8")
COMP = 'xmlns:comp="http://www.sbml.org/sbml/level3/version1/comp/version1" comp:required="true" level='
EXTERNAL = """<comp:listOfExternalModelDefinitions>
<comp:externalModelDefinition comp:id="other" comp:source="{}"/>
</comp:listOfExternalModelDefinitions></sbml>"""
SUBMODEL = """<comp:listOfSubmodels><comp:submodel comp:id="part" comp:modelRef="other"/>
</comp:listOfSubmodels></model>"""


def with_submodel(source):
    return (
        TEXT.replace("level=", COMP).replace("</model>", SUBMODEL).replace("</sbml>", EXTERNAL.format(source))
    )


def test_a_submodel_from_a_file_beside_it_is_flattened(tmp_path):
    (tmp_path / "other.xml").write_text(TEXT)
    (tmp_path / "model.xml").write_text(with_submodel("other.xml"))
    assert {"free", "part__free"} <= set(jt.read_sbml(tmp_path / "model.xml").species)


BROKEN = {
    "DOCTYPE": TEXT.replace("<sbml", '<!DOCTYPE sbml [<!ENTITY a "b">]><sbml'),
    r"line \d+: broken XML": TEXT[:900],
    "line 1: broken XML": "",
    "not SBML": "<html/>",
    "nested deeper": TEXT.replace("<ci> k_in </ci>", "<apply><abs/>" * 600 + "<cn>1</cn>" + "</apply>" * 600),
    "more operands": TEXT.replace("<ci> k_in </ci>", "<cn>1</cn>" * 6000),
    "network address": with_submodel("http://models.invalid/other.xml"),
    "hold themselves": with_submodel("model.xml"),
    "package 'fbc'": TEXT.replace(
        "</model>",
        '<listOfObjectives xmlns="http://www.sbml.org/sbml/level3/version1/fbc/version2"/></model>',
    ),
    r"line \d+: invalid SBML": TEXT.replace('value="0.5"', 'value="0,5"'),
}


@pytest.mark.parametrize("message", BROKEN)
def test_a_broken_or_hostile_file_is_refused(tmp_path, message):
    (tmp_path / "model.xml").write_text(BROKEN[message])
    with pytest.raises(jt.FormatError, match=f"model.xml.*{message}"):
        jt.read_sbml(tmp_path / "model.xml")


def test_an_oversized_file_is_refused(tmp_path):
    with (tmp_path / "model.xml").open("wb") as file:
        file.truncate(65 << 20)
    with pytest.raises(jt.FormatError, match="64 MiB"):
        jt.read_sbml(tmp_path / "model.xml")


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-be", "iso-8859-1"])
def test_any_marked_encoding_is_read(tmp_path, encoding):
    text = "\n" + TEXT.replace("UTF-8", encoding).replace("A receptor", "µ")
    (tmp_path / "model.xml").write_bytes(text.replace("\n", "\r\n").encode(encoding))
    assert jt.read_sbml(tmp_path / "model.xml").parameters["k_on"] == 0.5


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
    if not (cases := sbml_cases()):
        pytest.skip("the SBML test suite is not in $JAXTAYLOR_DATA/sbml")
    assert check_sbml_case(FOLDER / "sbml" / case, cases[case]) == ("passed" if cases[case] else "refused")
