"""The environment variables that turn a speed-up off. Each is read by `solve`, and compiled in with it."""

import os

CPU_REWRITES = "JAXTAYLOR_CPU_REWRITES"  # everything in cpu/
NATIVE = "JAXTAYLOR_NATIVE"  # the kernels of native/


def is_on(variable: str) -> bool:
    value = os.environ.get(variable, "").strip().lower() or "1"
    if value not in ("1", "true", "on", "0", "false", "off"):
        raise ValueError(f"The environment variable {variable} must be 0 or 1, not {value!r}.")
    return value in ("1", "true", "on")
