"""The functions that the stored fits in `stored/` name. They must keep their names and their meaning."""

import jaxtaylor as jt


def decay(t, y, p):
    return -p["k"] * y


def chain(t, y, p):
    return {"gut": -p["ka"] * y["gut"], "body": p["ka"] * y["gut"] - p["ke"] * y["body"]}


def concentration(t, y, p):
    return {"conc": y["body"] / p["V"]}


def volume_prior(volume):
    return -((volume - 2) ** 2) / 2


def absolute_squares(predicted, data, p):
    return ((predicted - data) ** 2).sum() / (2 * 0.02**2)


def study():
    run = jt.Experiment(2.0, [0.5, 1, 2, 4], {"c": [1.62, 1.17, 0.77, 0.25]})
    return jt.Study(decay, run, {"k": jt.Parameter(1.0, 0.01, 10, log=True)}, method=jt.PadeAIT(5))


# The 95% interval of its rate, from SciPy's `curve_fit` of the logarithm and Student's t.
LIMITS = 0.433268, 0.566840
