"""The functions that the stored fits in `stored/` name. They must keep their names and their meaning."""


def decay(t, y, p):
    return -p["k"] * y
