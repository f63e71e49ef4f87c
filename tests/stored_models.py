"""The functions that the stored fits in `stored/` name. They must keep their names and their meaning."""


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
