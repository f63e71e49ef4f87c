"""PEtab problems against matrix exponentials, SciPy and recorded values; and mistakes in them."""

import shutil
from pathlib import Path

import jax
import numpy as np
import pandas as pd
import pytest
from sbml_writer import write_sbml
from scipy import stats
from scipy.linalg import expm
from support import suites

import jaxtaylor as jt
from jaxtaylor.formats.formulas import expressions as ex
from jaxtaylor.formats.petab.files import read_files
from jaxtaylor.formats.petab.formulas import parse_formula
from jaxtaylor.formats.petab.parameters import read_parameter
from jaxtaylor.formats.petab.problem import Problem
from jaxtaylor.formats.tables import Row, table_text

RECEPTOR = Path(__file__).parents[2] / "examples/receptor"


@pytest.fixture
def folder(tmp_path):
    return Path(shutil.copytree(RECEPTOR, tmp_path / "receptor"))


def receptor_exactly(p, experiment, t):
    def flow(ligand, span):
        on = p["k_on"] * ligand
        rates = [
            [-on, p["k_off"], p["k_back"]],
            [on, -p["k_off"] - p["k_in"], 0],
            [0, p["k_in"], -p["k_back"]],
        ]
        return expm(span * np.array(rates))

    y = (flow(0.3, t) if experiment == "constant_low" else flow(0, max(t - 10, 0)) @ flow(3, min(t, 10)))[
        :, 0
    ]
    return {"signal": p["gain"] * y[1], "surface": y[0] + y[1]}


@pytest.mark.core
def test_a_problem_with_periods_gives_its_likelihood():
    study, rows = (
        jt.read_petab(RECEPTOR / "problem.yaml"),
        pd.read_csv(RECEPTOR / "measurements.tsv", sep="\t"),
    )
    p = {name: float(x) for name, x in study.start.items()}
    assert isinstance(study, jt.Study)
    assert p == pytest.approx({"k_on": 1, "k_off": 1, "k_in": 0.3, "k_back": 0.1, "gain": 50, "sd_signal": 5})
    expected = [
        receptor_exactly(p, row.experimentId, row.time)[row.observableId] for row in rows.itertuples()
    ]
    sizes = np.where(rows.observableId == "signal", 5, 0.02)
    assert study.nll(p) == pytest.approx(
        -stats.norm.logpdf(rows.measurement, expected, sizes).sum(), rel=1e-7
    )


V1 = {
    "problem.yaml": "format_version: 1\nparameter_file: p.tsv\nproblems:\n- {sbml_files: [model.xml], "
    "condition_files: [c.tsv], observable_files: [o.tsv], measurement_files: [m.tsv]}",
    "p.tsv": "parameterId|parameterScale|lowerBound|upperBound|nominalValue|estimate\n"
    "k|log10|0.1|10|2|1\nstrong|lin|0|10|6|1\nscale|log|0.1|10|3|1\nNA|lin|||0.5|0",
    "c.tsv": "conditionId|inflow|x\nrest|2|\nraised|strong|NaN\nreset|2|5",
    "o.tsv": "observableId|observableFormula|noiseFormula|observableTransformation|noiseDistribution\n"
    "a|observableParameter1_a * x|noiseParameter1_a * observableParameter1_a * x|lin|normal\n"
    "b|x|0.1 * x + NA|log10|laplace",
    "m.tsv": "observableId|preequilibrationConditionId|simulationConditionId|time|measurement|"
    "observableParameters|noiseParameters\na|rest|raised|1|8|scale|0.1\na|rest|reset|1|2|1.5|NA\nb|rest|raised|inf|4||\n"
    "a||raised|1|7|scale|0.2",
}


@pytest.mark.slow
def test_version_1_with_settling_placeholders_and_every_kind_of_noise(tmp_path):
    write_sbml(
        tmp_path / "model.xml",
        {"k": 1.0, "inflow": 0.0},
        {"x": 0.0},
        reactions={"v": ("", "x", "inflow - k * x")},
    )
    for name, text in V1.items():
        (tmp_path / name).write_text(text.replace("|", "\t"))
    study, decay = jt.read_petab(tmp_path / "problem.yaml"), np.exp(-2)
    expected = np.array([3 * (3 - 2 * decay), 1.5 * (1 + 4 * decay), 3, 9 * (1 - decay)])
    normal = stats.norm.logpdf([8, 2, 7], expected[[0, 1, 3]], expected[[0, 1, 3]] * [0.1, 0.5, 0.2]).sum()
    laplace = stats.laplace.logpdf(np.log10(4), np.log10(3), 0.8) - np.log(4 * np.log(10))
    assert study.nll(study.start) == pytest.approx(-normal - laplace, rel=1e-6)


V2 = {
    "problem.yaml": "format_version: 2.0.0\nmodel_files: {m: {language: sbml, location: model.xml}}\n"
    + "\n".join(
        f"{x}_files: [{x}]" for x in ("parameter", "observable", "condition", "experiment", "measurement")
    ),
    "parameter": "parameterId|lowerBound|upperBound|nominalValue|estimate\nk|0.1|10|2|true\nspare|||1|false",
    "observable": "observableId|observableFormula|noiseFormula\na|x|1\nb|seen|1",
    "condition": "conditionId|targetId|targetValue\nfill|x|7",
    "experiment": "experimentId|time|conditionId\nrest|-inf|\nrest|10|\nrest|12|fill\nearly|-3|",
    "measurement": "observableId|experimentId|time|measurement\na|rest|10|0\nb|rest|12|0\nb|early|0|0",
}


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*linter")
def test_events_fire_while_settling_and_after_the_changes_of_a_period(tmp_path):
    events = [("time > 5", {"u": "6"}), ("time == 12", {"seen": "x"}), ("time >= 0", {"seen": "-1"})]
    write_sbml(
        tmp_path / "model.xml",
        {"k": 1.0, "u": 0.0, "x": 0.0, "seen": 0.0},
        rates={"x": "u - k * x"},
        events=events,
    )
    for name, text in V2.items():
        (tmp_path / name).write_text(text.replace("|", "\t"))
    study = jt.read_petab(tmp_path / "problem.yaml")
    np.testing.assert_allclose(study.predict(study.start)["predicted"], [3, 7, -1], rtol=1e-6)


def test_the_stored_tables_of_the_command_open(folder):
    stored = Path(__file__).parents[1] / "stored"
    shutil.copy(stored / "parameters_1.tsv", folder / "parameters.tsv")
    study = jt.read_petab(folder / "problem.yaml")
    simulations = pd.read_csv(stored / "simulations_1.tsv", sep="\t")
    p = {name: float(x) for name, x in study.start.items()}
    expected = [receptor_exactly(p, x.experimentId, x.time)[x.observableId] for x in simulations.itertuples()]
    np.testing.assert_allclose(simulations["simulation"], expected, rtol=1e-6, atol=1e-9)


def parameter(version, **cells):
    usual = {
        "estimate": "1",
        "lowerBound": "1",
        "upperBound": "10",
        "nominalValue": "5",
        "parameterScale": "log10",
    }
    return read_parameter(Row(Path("p.tsv"), 2, usual | cells), version, False)


@pytest.mark.parametrize(
    ("name", "given", "reference"),
    [
        ("uniform", "0;8", stats.uniform(0, 8)),
        ("normal", "-20;2", stats.norm(-20, 2)),
        ("log-normal", "1;2", stats.lognorm(2, scale=np.e)),
        ("log-laplace", "1;2", stats.loglaplace(0.5, scale=np.e)),
        ("log-uniform", "3;5", stats.loguniform(3, 5)),
        ("cauchy", "3;5", stats.cauchy(3, 5)),
        ("gamma", "3;5", stats.gamma(3, scale=5)),
        ("exponential", "3", stats.expon(scale=3)),
        ("rayleigh", "3", stats.rayleigh(scale=3)),
    ],
)
def test_priors_of_version_2_are_truncated_at_the_bounds(name, given, reference):
    found, weight = (
        parameter(2, priorDistribution=name, priorParameters=given),
        reference.sf(1) - reference.sf(10),
    )
    assert found.prior(5.0) == pytest.approx(reference.logpdf(5) - np.log(weight), rel=1e-10)
    rng = np.random.default_rng(0)
    shares = (reference.sf(1) - reference.sf([found.draw(rng) for _ in range(40)])) / weight
    assert stats.kstest(shares, "uniform").pvalue > 0.01


def test_a_prior_on_the_parameters_scale_is_a_density_on_that_scale():
    found = parameter(1, objectivePriorType="parameterScaleNormal", objectivePriorParameters="1;2")
    assert found.log and found.prior(100.0) == pytest.approx(stats.norm.logpdf(2, 1, 2))


def meaning(folder):
    problem = Problem(read_files(folder / "problem.yaml"))
    return repr(problem.parameters), problem.observables, problem.experiments, problem.measurements


def change(file, old, new):
    text = file.read_text("utf-8")
    assert old in text
    file.write_text(text.replace(old, new, 1), "utf-8")


def add_column(file, heading, cell):
    first, *rows = file.read_text("utf-8").splitlines()
    file.write_text("\n".join([f"{first}\t{heading}", *(f"{row}\t{cell}" for row in rows)]), "utf-8")


@pytest.mark.parametrize(
    ("file", "old", "new"),
    [
        ("problem.yaml", "parameter_files: [parameters.tsv]", "parameter_file: parameters.tsv"),
        ("problem.yaml", "experiment_files:", "problems:\n- experiment_files:"),
        ("problem.yaml", "format_version: ", "author: Müller\nformat_version:\u00a0"),
        ("problem.yaml", "    language: sbml\n", ""),
        ("parameters.tsv", "nominalValue\testimate", "Nominal Value\tESTIMATE"),
        ("parameters.tsv", "true", "TRUE"),
        ("observables.tsv", "gain * bound", "gain\u00a0* bound**1"),
        ("observables.tsv", "0.02", "0,02"),
    ],
)
def test_another_spelling_means_the_same(folder, file, old, new):
    change(folder / file, old, new)
    assert meaning(folder) == meaning(RECEPTOR)


def test_a_table_is_written_with_decimal_points_and_its_own_text(folder):
    add_column(file := folder / "parameters.tsv", "note", "5 µM at 37 °C, lot 1,5")
    text = file.read_text("utf-8")
    file.write_text(text.replace("\t", ";").replace(".", ",").replace("true", "TRUE"), "cp1252")
    assert jt.read_petab(folder / "problem.yaml").parameter_table({}) == text + "\n"


@pytest.mark.parametrize(
    ("formula", "value"),
    [
        ("x * (x > 1) + (x < 1)", 3),
        ("(x > 1) + (x > 2) - !x", 2),
        ("piecewise(5, x - 3, 7)", 7),
        ("piecewise(x > 1, x && 2, 7)", 1),
        ("(x - 3) || false", 0),
        ("exp(x == 3) * (true > (x != 3))", np.e),
        ("-x^2 + 2^x^2 / 4 / 2", 55),
        ("log(9, x) + log2(8) + log10(100) + log(x) - ln(x)", 7),
        ("max(x, 1) - pow(x, 2) + arccot(x)", -6 + np.arctan(1 / 3)),
    ],
)
def test_a_formula_mixes_numbers_and_truth_values(formula, value):
    found = ex.substitute(parse_formula(formula), {ex.symbol("x"): ex.number(3)})
    assert found.value == pytest.approx(value)


def test_a_nominal_value_of_zero_on_a_log_scale_starts_a_fit_on_the_bound():
    found = parameter(1, nominalValue="0")
    assert found.log and found.start == 1


@pytest.mark.parametrize(("version", "column"), [(1, "objectivePriorType"), (2, "priorDistribution")])
def test_a_uniform_prior_defaults_to_the_bounds(version, column):
    assert parameter(version, **{column: "uniform"}).prior(5.0) == pytest.approx(-np.log(9))


def test_version_2_follows_a_scale_that_is_given():
    assert parameter(2).log and not parameter(2, parameterScale="").log
    assert not parameter(2, parameterScale="lin", upperBound="1e6").log


@pytest.mark.parametrize(
    ("file", "heading", "cell", "message"),
    [
        ("measurements.tsv", "Preequilibration Condition ID", "low", "row 2.*another table or version"),
        ("measurements.tsv", "PreEquilibrationCondition", "low", "row 1.*cannot have"),
        ("measurements.tsv", "noiseDistribution", "laplace", "row 2.*another table or version"),
        ("measurements.tsv", "modelId", "other", "row 2.*not a model"),
        ("observables.tsv", "Distribution", "laplace", "row 1.*Did you mean 'noiseDistribution'"),
        ("observables.tsv", "noisePlaceholders", "gain", "row 2.*already an id"),
        ("parameters.tsv", "initializationPriorType", "normal", "row 2.*another table or version"),
        ("parameters.tsv", "prior", "normal", "row 1.*Did you mean 'priorDistribution'"),
    ],
)
def test_a_column_that_would_be_lost_is_refused(folder, file, heading, cell, message):
    add_column(folder / file, heading, cell)
    with pytest.raises(jt.FormatError, match=f"{file}.*{message}"):
        meaning(folder)


@pytest.mark.parametrize(
    ("alias", "message"),
    [("k_in\tk_off", "mapping.tsv, row 2.*already"), ("gain\tk_on", "row 6.*two values")],
)
def test_a_mapping_cannot_give_a_name_or_a_quantity_two_meanings(folder, alias, message):
    (folder / "mapping.tsv").write_text(f"petabEntityId\tmodelEntityId\n{alias}")
    change(folder / "problem.yaml", "condition_files", "mapping_files: [mapping.tsv]\ncondition_files")
    with pytest.raises(jt.FormatError, match=message):
        meaning(folder)


def test_a_first_period_cannot_read_what_it_sets(folder):
    change(folder / "conditions.tsv", "low\t", "low\tfree\tligand\nlow\t")
    with pytest.raises(jt.FormatError, match=r"experiments.tsv, row 2.*sets and reads 'ligand'"):
        meaning(folder)


@pytest.mark.parametrize(
    ("file", "old", "new", "message"),
    [
        (
            "measurements.tsv",
            "signal\tconstant_low\t2\t",
            "\nsignl\tconstant_low\t2\t",
            "row 4.*Did you mean 'signal'",
        ),
        ("measurements.tsv", "constant_low\t2\t", "constant_low\t-2\t", "row 3.*before the experiment"),
        ("measurements.tsv", "constant_low\t2\t", "constant_low\t2\t1\t", "row 3.*without a heading"),
        ("measurements.tsv", "constant_low\t2\t", 'constant_low\t"2\t', "row 3.*quotation mark"),
        ("measurements.tsv", "observableId", "Results", "row 1.*headings"),
        ("measurements.tsv", "experimentId", "run", "row 1.*'experimentId' is missing"),
        ("parameters.tsv", "k_off\t0.001\t100\t1\ttrue", "k_of\t\t\t1\tfalse", "row 3.*Did you mean 'k_off'"),
        ("observables.tsv", "gain * bound", "0,5 * gain", "row 2.*decimal point"),
        ("observables.tsv", "gain * bound", "1e-99999999 * gain", "row 2.*out of range"),
        ("problem.yaml", "parameter_files", "fitted", "'fitted' is not PEtab's"),
        ("problem.yaml", "parameter_files", "    parameter_files", "'parameter_files'.*wrong place"),
        ("problem.yaml", "parameter_files", "parameter_file: p.tsv\nparameter_files", "a second time"),
        ("problem.yaml", "2.0.0", "1", "experiment_files is not part of PEtab 1"),
        ("problem.yaml", "[conditions.tsv]", "[conditions.tsv, ../receptor/conditions.tsv]", "twice"),
        ("measurements.tsv", "experimentId", "experimntId", "row 1.*Did you mean 'experimentId'"),
        ("parameters.tsv", "k_off", "k_on", "row 3.*already defined in row 2"),
        ("parameters.tsv", "k_off", "k_of", "row 3.*Did you mean 'k_off'"),
        ("parameters.tsv", "0.001\t100", "100\t0.001", "row 2.*above the upper"),
        ("conditions.tsv", "low\tligand", "low\tk_on", "row 2.*both here and in the parameter table"),
        ("conditions.tsv", "low\tligand", "low\tligant", "row 2.*Did you mean 'ligand'"),
        ("experiments.tsv", "washout", "wash", "row 4.*not in the condition table"),
        ("observables.tsv", "gain * bound", "gain * bond", "row 2.*Did you mean 'bound'"),
        ("observables.tsv", "gain * bound", "__import__('os').getcwd()", "row 2.*not a valid formula"),
        ("observables.tsv", "gain * bound", "9^9^9^9^9 * gain", "row 2.*infinite"),
        ("observables.tsv", "gain * bound", "(" * 50 + "gain" + ")" * 50, "row 2.*limit"),
        ("observables.tsv", "0.02", "0", "row 3.*must be positive"),
        ("problem.yaml", "[conditions.tsv]", "['https://tables.invalid/c.tsv']", "network address"),
        ("problem.yaml", "[conditions.tsv]", "[missing.tsv]", "does not exist"),
        ("problem.yaml", "[conditions.tsv]", "&a [x]\nid: [*a, *a]", "line 9.*alias"),
        ("problem.yaml", "[conditions.tsv]", "[" * 30 + "]" * 30, "line 8.*nested deeper"),
        ("problem.yaml", "[conditions.tsv]", "!!python/name:os.getcwd", "line 8.*broken YAML"),
        ("problem.yaml", "experiment_files", "condition_files", "line 9.*twice"),
        ("problem.yaml", "language: sbml", "language: pysb", "'pysb' is not supported"),
        ("problem.yaml", "2.0.0", "2.0.0\nextensions: {sciml: {required: true}}", "'sciml' is not supported"),
    ],
)
def test_a_mistake_is_refused_with_its_file_row_and_cause(folder, file, old, new, message):
    change(folder / file, old, new)
    with pytest.raises(jt.FormatError, match=f"{file}.*{message}"):
        jt.read_petab(folder / "problem.yaml")


def test_written_names_stay_text_in_a_spreadsheet():
    text = table_text([{"name": "=1+1", "overrides": "-1;k", "note": "a\tb"}])
    assert text == 'name\toverrides\tnote\n\'=1+1\t-1;k\t"a\tb"\n'


# A compartment resized by a condition and then by an event at the same time; amounts beside concentrations.
@pytest.mark.slow
@pytest.mark.parametrize("case", ["v2/0030", "v1/0020"])
def test_a_spread_of_the_petab_test_suite(case):
    if case not in suites.petab_cases():
        pytest.skip("the PEtab test suite is not in $JAXTAYLOR_DATA/petab")
    assert suites.check_petab_case(suites.FOLDER / "petab/suite" / case) == "passed"


@pytest.mark.slow
def test_a_published_problem_gives_its_recorded_likelihood_and_the_gradient_of_that():
    if not (path := suites.problem_file("Boehm")):
        pytest.skip("the published problems are not in $JAXTAYLOR_DATA/petab")
    study = jt.read_petab(path)
    assert study.nll(study.start) == pytest.approx(suites.RECORDED_NLL["Boehm"], rel=1e-6)
    point = {name: 1.1 * x for name, x in study.start.items()}
    assert suites.gradient_error(study, point, jax.jit(jax.grad(study.nll))(point)) < 1e-5
