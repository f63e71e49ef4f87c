"""PEtab problems against matrix exponentials, SciPy and recorded values; tables as people save them."""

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
from jaxtaylor.formats.petab.files import read_files
from jaxtaylor.formats.petab.parameters import read_parameter
from jaxtaylor.formats.petab.problem import Problem
from jaxtaylor.formats.tables import Row, table_text

RECEPTOR = Path(__file__).parent.parent / "examples/receptor"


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


SAVED = {
    "byte-order mark": lambda text: text.encode("utf-8-sig"),
    "UTF-16 with CRLF": lambda text: text.replace("\n", "\r\n").encode("utf-16"),
    "CR": lambda text: text.replace("\n", "\r").encode(),
    "blank rows": lambda text: ("\n" + text.replace("\n", "\n\t\t\n\n")).encode(),
    "padded cells": lambda text: text.replace("\t", " \t\u00a0").replace("\n", "\t\t\n").encode(),
    "quoted cells": lambda text: (
        '"' + text.strip().replace("\t", '"\t"').replace("\n", '"\n"') + '"'
    ).encode(),
    "commas": lambda text: text.replace("\t", ",").encode(),
    "capitals": lambda text: text.replace("true", "TRUE").replace("nominalValue", "Nominal Value").encode(),
}


@pytest.mark.parametrize("saved", SAVED)
def test_tables_out_of_spreadsheets_mean_the_same(folder, saved):
    for table in folder.glob("*.tsv"):
        table.write_bytes(SAVED[saved](table.read_text("utf-8")))
    assert meaning(folder) == meaning(RECEPTOR)


@pytest.mark.parametrize(
    ("file", "old", "new", "message"),
    [
        (
            "measurements.tsv",
            "signal\tconstant_low\t2\t",
            "\nsignl\tconstant_low\t2\t",
            "row 4.*Did you mean 'signal'",
        ),
        (
            "measurements.tsv",
            "constant_low\t2\t",
            "constant_low\t2,5\t",
            "row 3, column 'time'.*decimal point",
        ),
        ("measurements.tsv", "constant_low\t2\t", "constant_low\t-2\t", "row 3.*before the experiment"),
        ("measurements.tsv", "constant_low\t2\t", "constant_low\t2\t1\t", "row 3.*without a heading"),
        ("measurements.tsv", "constant_low\t2\t", 'constant_low\t"2\t', "row 3.*quotation mark"),
        ("measurements.tsv", "observableId", "Results\nobservableId", "row 1.*headings"),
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
    (folder / file).write_text(
        (folder / file).read_text("utf-8").replace(old, new, 1), "utf-8", "surrogateescape"
    )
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
