"""The environment variables that switch a speed-up. Each is read by `solve`, and compiled in with it."""

import os

CPU_REWRITES = "JAXTAYLOR_CPU_REWRITES"  # everything in cpu/
NATIVE = "JAXTAYLOR_NATIVE"  # the kernels of native/

# The kernels have not run on a real GPU.
_DEFAULTS = {CPU_REWRITES: "1", NATIVE: "0"}


def is_on(variable: str) -> bool:
    value = os.environ.get(variable, "").strip().lower() or _DEFAULTS[variable]
    if value not in ("1", "true", "on", "0", "false", "off"):
        raise ValueError(f"The environment variable {variable} must be 0 or 1, not {value!r}.")
    return value in ("1", "true", "on")
