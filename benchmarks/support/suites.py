"""Cases of the SBML and PEtab test suites, and the published problems, checked against their records."""

import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import yaml

import jaxtaylor as jt
from support.reference_data import FOLDER


def sbml_cases(folder: Path = FOLDER / "sbml") -> list[str]:
    return sorted(path.parent.name for path in folder.glob("*/model.xml"))


def check_sbml_case(folder: Path) -> str:
    """Returns "passed" or "refused", and raises for anything else."""
    lines = (folder / "settings.txt").read_text("utf-8").splitlines()
    settings = {key: value.strip() for key, _, value in (line.partition(":") for line in lines)}
    ids, amounts, concentrations = (
        settings[key].replace(",", " ").split() for key in ("variables", "amount", "concentration")
    )
    try:
        with warnings.catch_warnings(action="ignore", category=UserWarning):
            model = jt.read_sbml(folder / "model.xml")
    except jt.FormatError as error:
        if "the delay function" not in str(error):
            raise
        return "refused"
    steps = int(settings["steps"])
    ts = float(settings["start"]) + float(settings["duration"]) * np.arange(steps + 1) / steps
    sol = model.solve(ts)
    sol.raise_if_failed()
    found = model.values(sol, ids, amounts=amounts, concentrations=concentrations)
    expected = np.loadtxt(folder / "results.csv", delimiter=",", skiprows=1, ndmin=2)
    for name, column in zip(ids, expected.T[1:], strict=True):
        tolerances = {"rtol": float(settings["relative"]), "atol": float(settings["absolute"])}
        np.testing.assert_allclose(found[name], column, **tolerances, err_msg=name)
    return "passed"


def petab_cases(folder: Path = FOLDER / "petab/suite") -> list[str]:
    return sorted(f"{case.parent.name}/{case.name}" for case in folder.glob("v*/[0-9]*"))


def check_petab_case(folder: Path) -> str:
    expected = yaml.safe_load((folder / f"_{folder.name}_solution.yaml").read_text("utf-8"))
    with warnings.catch_warnings(action="error", category=jt.SolveWarning):
        study = jt.read_petab(folder / f"_{folder.name}.yaml")
        predicted = study.predict(study.start)["predicted"]
    table = pd.read_csv(folder / expected["simulation_files"][0], sep="\t")
    np.testing.assert_allclose(predicted, table["simulation"], rtol=0, atol=expected["tol_simulations"])
    np.testing.assert_allclose(-study.nll(study.start), expected["llh"], rtol=0, atol=expected["tol_llh"])
    if "log_prior" in expected:
        np.testing.assert_allclose(
            study.log_prior(study.start), sum(expected["log_prior"].values()), rtol=1e-12
        )
    return "passed"


# The negative log-likelihood at the nominal values, as AMICI's tests record it.
RECORDED_NLL = {
    "Boehm": 138.22199693517703,
    "Borghans": -83.3237191357272,
    "Brannmark": 141.889113770537,
    "Bruno": -46.688176988431806,
    "Crauste": 190.96521897435176,
    "Fiedler": -58.58390161681,
    "Fujita": -53.08377736998929,
    "Zheng": -278.33353271001477,
    "Bachmann": -418.40573341425295,
    "Lucarelli": 1681.6059879426584,
    "Isensee": 3949.375966548649,
    "Smith": 888198.436541014,
    # AMICI's 115700.119 is for an earlier measurement table. The published simulation gives 130669 here.
    "Chen": None,
    "Blasi": None,
    "Perelson": None,
    "SalazarCavazos": None,
}


def problem_file(name: str, folder: Path = FOLDER / "petab/problems") -> Path | None:
    return next(folder.glob(f"{name}_*/{name}_*.yaml"), None)


def simulation_error(study: jt.Study, path: Path) -> float:
    """The largest distance from the problem's published simulation, relative to the largest value there."""
    keys = ["observableId", "simulationConditionId", "time"]
    published, rows = (
        pd.read_csv(next(path.parent.glob(f"{x}Data*")), sep="\t") for x in ("simulated", "measurement")
    )
    expected = rows[keys].merge(published.drop_duplicates(keys), "left", keys)["simulation"].to_numpy()
    return float(
        abs(study.predict(study.start)["predicted"].to_numpy() - expected).max() / abs(expected).max()
    )


def gradient_error(study: jt.Study, point: dict, gradient: dict, seed: int = 0) -> float:
    """How far the gradient is from central differences along a random relative direction.

    The error is relative to the root sum of squares of the terms of that derivative. The best of three step
    lengths counts, since the solver's error spoils short ones and curvature long ones.
    """
    start, rng = {name: float(x) for name, x in point.items()}, np.random.default_rng(seed)
    direction = {name: x * rng.normal() for name, x in start.items()}
    terms = np.array([gradient[name] * direction[name] for name in start])

    def nll(h: float) -> float:
        return float(study.nll({name: x + h * direction[name] for name, x in start.items()}))

    slopes = [(nll(h) - nll(-h)) / (2 * h) for h in (1e-3, 1e-4, 1e-5)]
    return float(np.min(abs(np.array(slopes) - terms.sum())) / np.linalg.norm(terms))
