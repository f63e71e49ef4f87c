"""One study with a closed form, so that many tests share one compiled solve."""

import jax.numpy as jnp
import numpy as np
import pandas as pd
from scipy.optimize import curve_fit

import jaxtaylor as jt

METHOD = jt.PadeAIT(5)
DOSES = {"low": 1.0, "mid": 4.0, "high": 10.0}
TIMES = {"low": [0.5, 1, 2, 4, 4, 6], "mid": [3, 0.2, 1, 5], "high": [0, 0.7, 1.5, 2.5, 3.5, 5, 7, 9]}
TABLE = pd.DataFrame([(g, t, DOSES[g]) for g in TIMES for t in TIMES[g]], columns=["group", "t", "dose"])
NOISE, N = np.random.default_rng(1).normal(size=len(TABLE)), len(TABLE)
START = {"k": jt.Parameter(1.0, log=True), "V": 1.0}
SD = {"sd": jt.Parameter(1.0, log=True)}


def curve(rows, k, volume):
    return np.asarray(rows.dose * np.exp(-k * rows.t) / volume)


TABLE["c"] = curve(TABLE, 0.4, 2.0) * np.exp(0.1 * NOISE)


def decay(t, y, p):
    # The solve fails for a rate between 50 and 500.
    return jnp.where(abs(p["k"] - 275) < 225, jnp.nan, -p["k"] * y)


def dose(p):
    return p["dose"]


def observe(t, y, p):
    return {"c": y / p["V"], "amount": y}


def study(params=START, table=TABLE, noise=None, data="c", observe=observe, units=None, **options):
    options = {"by": "group", "time": "t", "data": data, "constants": "dose", "y0": dose} | options
    experiments = jt.Experiment.from_table(table, **options)
    return jt.Study(decay, experiments, params, observe=observe, noise=noise, units=units, method=METHOD)


def closed_form(table=TABLE, **options):
    return curve_fit(lambda _, *x: curve(table, *x), table.t, table.c, [0.4, 2], xtol=1e-13, **options)


def values(res, field="params"):
    return np.concatenate(
        [np.ravel(getattr(res, field)[name]) for name in dict.fromkeys(n.split("[")[0] for n in res.names)]
    )


WIDE = {"k": jt.Parameter(60.0, 1e-2, 1e6, log=True), "V": jt.Parameter(1.0, 0.1, 10)}
