"""How often the 95% intervals of a study cover the true value, over simulated data sets.

Run `python benchmarks/study_coverage.py [--sets 1000] [--method profile] [--cases ...]`. It prints a Markdown
table. The data are oral doses, with the noise of `study.simulate`. Each fit begins at the truth, since
swapping the two rates gives a second optimum.
"""

import warnings
from argparse import ArgumentParser
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax.scipy.stats import norm
from support import measure

import jaxtaylor as jt

TRUTH = {"ka": 1.2, "ke": 0.2, "V": 2.0}
TIMES, BAND_TIME = np.array([0.25, 0.5, 1, 2, 4, 8, 12, 16]), 3.0

# The deviation of the logarithm under a prior, from which the true value is then drawn.
PRIOR = 0.2


class Case(NamedTuple):
    noise: Any
    sizes: dict[str, float]  # the true parameters of the noise
    doses: tuple[float, ...] = (2.0, 5.0, 10.0)
    times: np.ndarray = TIMES
    own: tuple[str, ...] = ()
    priors: tuple[str, ...] = ()
    lloq: float | None = None
    in_gut: int = 0  # so many of the first samples measure that too


SD, NORMAL, TWICE = {"sd": 0.1}, jt.Normal("sd"), (2.0, 5.0, 10.0) * 2
CASES = {
    "normal, 24 values": Case(NORMAL, SD),
    "only 6 values": Case(NORMAL, SD, (10.0,), TIMES[[0, 2, 3, 4, 5, 6]]),
    "12 subjects, each with its own ka and V": Case(NORMAL, SD, (8.0,) * 12, own=("ka", "V")),
    "6 subjects, each with its own noise": Case(NORMAL, SD, (8.0,) * 6, own=("sd",)),
    "columns of 24 and 6 values": Case(None, {"sd_conc": 0.1, "sd_gut": 0.2}, in_gut=2),
    "proportional noise": Case(jt.Normal(lambda c, p: p["sd"] * c), SD),
    "constant and proportional, 48 values": Case(
        jt.Normal(lambda c, p: p["a"] + p["b"] * c), {"a": 0.05, "b": 0.08}, TWICE
    ),
    "log-normal, a fifth censored": Case(jt.LogNormal("sd"), {"sd": 0.15}, lloq=0.27),
    "normal, two fifths censored": Case(NORMAL, SD, lloq=0.6),
    "priors on ka and V": Case(NORMAL, {"sd": 0.4}, priors=("ka", "V")),
    "Poisson": Case(jt.Poisson(), {}, (20.0, 50.0, 100.0)),
    "negative binomial, 48 counts": Case(
        jt.NegativeBinomial("size"), {"size": 8.0}, (100.0, 200.0, 400.0) * 2
    ),
    "Student's t, 48 values": Case(jt.StudentT("sd", 4), SD, TWICE),
}


def f(t: Any, y: Any, p: Any) -> Any:
    return {"gut": -p["ka"] * y["gut"], "body": p["ka"] * y["gut"] - p["ke"] * y["body"]}


def observe(t: Any, y: Any, p: Any) -> Any:
    return {"conc": y["body"] / p["V"], "gut": y["gut"]}


def exact(dose: float, t: float, ka: float, ke: float, V: float, **_: float) -> float:
    return dose * ka / (V * (ka - ke)) * (np.exp(-ke * t) - np.exp(-ka * t))


def prior(centre: float) -> Callable[[Any], Any]:
    return lambda x: norm.logpdf(jnp.log(x), np.log(centre), PRIOR) - jnp.log(x)


def study_of(case: Case) -> jt.Study:
    placeholders = {
        "conc": np.ones(len(case.times)),
        "gut": np.where(np.arange(len(case.times)) < case.in_gut, 1, np.nan),
    }
    runs = [
        jt.Experiment({"gut": dose, "body": 0.0}, case.times, placeholders, lloq=case.lloq)
        for dose in case.doses
    ]
    params = {
        name: jt.Parameter(
            x, log=True, per_experiment=name in case.own, prior=prior(x) if name in case.priors else None
        )
        for name, x in (TRUTH | case.sizes).items()
    }
    return jt.Study(f, runs, params, observe=observe, noise=case.noise)


def covered(case: Case, study: jt.Study, seed: int, method: str) -> dict[str, Any]:
    """The share of each parameter's intervals that hold the truth, and whether the fit converged."""
    rng = np.random.default_rng([1, seed])
    truth = TRUTH | case.sizes | {name: TRUTH[name] * rng.lognormal(0, PRIOR) for name in case.priors}
    res = study.simulate(truth, seed).fit()
    limits = res.confint(method=method)
    lower, upper = (side["conc"][0] for side in res.band([BAND_TIME], experiment=0))
    hits = {name: np.mean((limits[name][0] <= x) & (x <= limits[name][1])) for name, x in truth.items()}
    return hits | {
        "band": lower <= exact(case.doses[0], BAND_TIME, **truth) <= upper,
        "converged": res.success,
    }


def main() -> None:
    def configure(parser: ArgumentParser) -> None:
        parser.add_argument("--sets", type=int, default=1000)
        parser.add_argument("--method", choices=["wald", "profile"], default="wald")
        parser.add_argument(
            "--cases", nargs="+", default=[""], help="only those whose names hold one of these"
        )

    options = measure.start(__doc__, configure)

    def row(name: str) -> list[str]:
        study = study_of(CASES[name])
        with warnings.catch_warnings(action="ignore", category=jt.SolveWarning):
            found = [covered(CASES[name], study, seed, options.method) for seed in range(options.sets)]
        shares = {key: f"{100 * np.mean([x[key] for x in found]):.1f}" for key in found[0]}
        noise = ", ".join(shares[key] for key in CASES[name].sizes)
        return [name, *map(shares.__getitem__, TRUTH), noise, shares["band"], shares["converged"]]

    chosen = [name for name in CASES if any(part in name for part in options.cases)]
    measure.table(["data", *TRUTH, "noise", "band", "converged"], map(row, chosen))


if __name__ == "__main__":
    main()
