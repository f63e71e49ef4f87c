"""Time to the optimum on measured data: `jt.fit` beside SciPy's `least_squares` around LSODA.

Run `python benchmarks/fitting.py --data FOLDER`. It prints a Markdown table, in which the first fit
includes compilation.
"""

import csv
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import jax.numpy as jnp
import numpy as np
from scipy.integrate import odeint
from scipy.optimize import least_squares
from support import measure, reference_data

import jaxtaylor as jt

DATA = reference_data.FOLDER / "data"


@dataclass(frozen=True)
class Case:
    """A fit. `f` takes the array module first, so that SciPy runs it on plain NumPy."""

    f: Callable[..., Any]
    y0: Any
    ts: np.ndarray
    data: np.ndarray
    start: np.ndarray
    published: float | None = None
    t0: float | None = None
    bounds: tuple[float, float] = (-np.inf, np.inf)
    observe: Callable[..., Any] | None = None
    sigma: np.ndarray | None = None

    def fit(self, **changes: Any) -> jt.FitResult:
        options = {"params": self.start, "observe": self.observe, "sigma": self.sigma, "bounds": self.bounds}
        return jt.fit(partial(self.f, jnp), self.y0, self.ts, self.data, t0=self.t0, **options | changes)

    def fit_with_scipy(self) -> float:
        """At the tolerances of `jt.fit`. `odeint` is SciPy's fastest way to call LSODA."""
        times = np.append(self.ts[0] if self.t0 is None else self.t0, self.ts)
        f = partial(self.f, np)

        def residuals(p: np.ndarray) -> np.ndarray:
            y0 = self.y0(p) if callable(self.y0) else self.y0
            ys = odeint(f, y0, times, (p,), tfirst=True, rtol=1e-8, atol=1e-10, mxstep=100_000)[1:]
            predicted = ys if self.observe is None else np.transpose(self.observe(self.ts, ys.T, p))
            return np.ravel((predicted - self.data) / (1 if self.sigma is None else self.sigma))

        # The default difference step is as small as the error of a solve, and stops short of the optimum.
        found = least_squares(residuals, self.start, bounds=self.bounds, x_scale="jac", diff_step=1e-5)
        return float(2 * found.cost)


def read(path: Path) -> np.ndarray:
    return np.loadtxt(path, delimiter=",", skiprows=1)


def alpha_pinene(folder: Path) -> Case:
    def f(xp: Any, t: Any, y: Any, p: Any) -> Any:
        dimer = p[3] * y[2] - p[4] * y[4]
        third = p[1] * y[0] - p[2] * y[2] - dimer
        return xp.array([-(p[0] + p[1]) * y[0], p[0] * y[0], third, p[2] * y[2], dimer])

    table = read(folder / "alpha_pinene.csv")
    return Case(
        f, [100.0, 0, 0, 0, 0], table[:, 0], table[:, 1:], np.full(5, 1e-3), 19.8721, 0.0, (0, np.inf)
    )


def methanol(folder: Path) -> Case:
    def f(xp: Any, t: Any, y: Any, p: Any) -> Any:
        w = p[0] * y[0] / ((p[1] + p[4]) * y[0] + y[1])
        first = w * y[1] - (2 * p[1] + p[2] + p[3]) * y[0]
        return xp.array(
            [first, w * (p[1] * y[0] - y[1]) + p[2] * y[0], w * (y[1] + p[4] * y[0]) + p[3] * y[0]]
        )

    table = read(folder / "methanol.csv")
    return Case(f, [1.0, 0, 0], table[:, 0], table[:, 1:], np.ones(5), 9.02229e-3, bounds=(0, np.inf))


def theophylline(folder: Path) -> Case:
    """Subject 4, in the logarithms of ke, ka and Cl."""

    def f(xp: Any, t: Any, y: Any, p: Any) -> Any:
        ke, ka, clearance = xp.exp(p)
        return xp.array([-ka * y[0], ka * ke * y[0] / clearance - ke * y[1]])

    table = read(folder / "theophylline.csv")
    _, _, dose, ts, data = table[table[:, 0] == 4].T
    return Case(f, [dose[0], 0.0], ts, data, np.array([-2.0, 0.5, -3.0]), observe=lambda t, y, p: y[1])


def lynx_hare(folder: Path) -> Case:
    def f(xp: Any, t: Any, y: Any, p: Any) -> Any:
        return xp.array([(p[3] * y[1] - p[2]) * y[0], (p[0] - p[1] * y[0]) * y[1]])

    table = read(folder / "lynx_hare.csv")
    return Case(f, table[0, 1:], table[:, 0], table[:, 1:], np.array([0.5, 0.02, 1.0, 0.02]), t0=table[0, 0])


def boehm(folder: Path) -> Case:
    """The logarithms of the six rates, from three times their nominal values, at the nominal noise."""
    with open(folder / "boehm_parameters.csv") as file:
        nominal = {row["parameterId"]: float(row["nominalValue"]) for row in csv.DictReader(file)}
    ratio, c, r = nominal["ratio"], nominal["specC17"], 0.45 / 1.4

    def f(xp: Any, t: Any, y: Any, p: Any) -> Any:
        decay, exp_hetero, exp_homo, imp_hetero, imp_homo, phos = 10 ** p[:6]
        a, b, aa, ab, bb, naa, nab, nbb = y
        k = phos * 1.25e-7 * xp.exp(-decay * t)
        return xp.array(
            [
                -k * a * (2 * a + b) + r * (2 * exp_homo * naa + exp_hetero * nab),
                -k * b * (2 * b + a) + r * (2 * exp_homo * nbb + exp_hetero * nab),
                k * a * a - imp_homo * aa,
                k * a * b - imp_hetero * ab,
                k * b * b - imp_homo * bb,
                imp_homo * aa / r - exp_homo * naa,
                imp_hetero * ab / r - exp_hetero * nab,
                imp_homo * bb / r - exp_homo * nbb,
            ]
        )

    def observe(t: Any, y: Any, p: Any) -> Any:
        pa, pb = y[3] + 2 * c * y[2], y[3] + 2 * (1 - c) * y[4]
        a, b = pa + c * y[0], pb + (1 - c) * y[1]
        return 100 * pa / a, 100 * pb / b, 100 * a / (a + b)

    table = read(folder / "boehm_measurements.csv")
    rates = np.array([value for name, value in nominal.items() if name.startswith(("Epo", "k_"))])
    sigma = np.array([value for name, value in nominal.items() if name.startswith("sd_")])
    y0, start = [207.6 * ratio, 207.6 * (1 - ratio), *[0.0] * 6], np.clip(np.log10(3 * rates), -5, 5)
    return Case(f, y0, table[:, 0], table[:, 1:], start, bounds=(-5, 5), observe=observe, sigma=sigma)


def row(name: str, case: Case) -> list[Any]:
    loss, first = measure.once(lambda: case.fit().loss)
    times = first, *measure.best_times([lambda: case.fit().loss, case.fit_with_scipy], rounds=3)
    losses = (f"{x:.8g}" for x in (loss, case.fit_with_scipy()))
    return [name, case.published or "", *losses, *map(measure.duration, times)]


def main() -> None:
    options = measure.start(__doc__, lambda parser: parser.add_argument("--data", type=Path, default=DATA))
    if not options.data.is_dir():
        raise SystemExit(f"There is no folder {options.data}. Name the folder of data files with --data.")
    header = ["data", "published loss", "our loss", "SciPy's loss", "first fit", "compiled", "SciPy"]
    cases = (alpha_pinene, methanol, theophylline, lynx_hare, boehm)
    measure.table(header, (row(load.__name__.replace("_", "-"), load(options.data)) for load in cases))


if __name__ == "__main__":
    main()
