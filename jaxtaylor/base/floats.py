"""How much rounding to expect, in units in the last place."""

# That of a few operations: numbers that agree so far are equal.
FEW_ULPS = 4

# That of a long calculation: a result this small, against its terms, may be nothing but rounding.
MANY_ULPS = 1e3
