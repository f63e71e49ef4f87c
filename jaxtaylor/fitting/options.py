"""Checking the options of a fit, and those that it passes on to `solve`."""

import inspect
import time
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from jaxtaylor.calls.arguments import check_count
from jaxtaylor.calls.solve import solve
from jaxtaylor.fitting.names import nearest
from jaxtaylor.fitting.optimise.starts import Settings

_OTHER_SPELLINGS = {
    "args": "The parameters are passed to f as its third argument, in place of args: write f(t, y, p), "
    "and let f close over the values that stay fixed.",
    "t_eval": "There is no t_eval: the model is solved at the times of the data, ts. For other times, call "
    "predict(ts) on the result.",
    "t_span": "There is no t_span: the solve runs from t0 to the last time in ts.",
    "max_step": "SciPy's max_step is spelt dtmax here. max_steps limits the number of steps.",
    "first_step": "SciPy's first_step is spelt dt0 here.",
    "dense_output": "SciPy's dense_output is spelt dense here. For fitted curves, call predict(ts).",
    "jac": "There is no jac: derivatives come from JAX. jacobian declares only a structure.",
    "p0": "SciPy's p0 is spelt params here.",
    "x0": "SciPy's x0 is spelt params here.",
    "maxfev": "SciPy's maxfev is spelt max_iterations here, in the call of fit.",
    "max_nfev": "SciPy's max_nfev is spelt max_iterations here, in the call of fit.",
    "maxiter": "SciPy's maxiter is spelt max_iterations here, in the call of fit.",
    "absolute_sigma": "There is no absolute_sigma: a deviation that is given counts as the true one.",
    "sigma": "A study has no sigma: pass noise=jt.Normal(sd).",
    "bounds": "A study has no bounds: give them as jt.Parameter(start, lower, upper).",
    "y0": "y0 belongs to each jt.Experiment.",
    "ts": "ts belongs to each jt.Experiment.",
    "noise": "fit takes sigma or loss. For a model of the noise, use jt.Study.",
    "starts": "fit makes one start. For several, use jt.Study.",
    "lloq": "For values below a limit, use jt.Study, and give lloq to each jt.Experiment.",
}


def check_options(options: dict[str, Any], caller: Callable[..., object], name: str) -> None:
    """Refuse what is an option of neither the caller nor `solve`."""
    allowed = [k for k, v in inspect.signature(solve).parameters.items() if v.kind is v.KEYWORD_ONLY]
    for option in options:
        if option in _OTHER_SPELLINGS:
            raise TypeError(_OTHER_SPELLINGS[option])
        if option not in allowed:
            guess = nearest(option, [*allowed, *inspect.signature(caller).parameters])
            hint = f" Did you mean {guess}?" if guess else ""
            raise TypeError(f"{option} is an option of neither {name} nor solve.{hint}")
    if isinstance(options.get("method"), str) and options["method"] in ("lm", "trf", "dogbox"):
        raise TypeError(
            "method is the method of the solve, such as jt.PadeAIT(9). To optimise otherwise, pass optimizer."
        )


def check_seed(seed: int) -> int:
    if isinstance(seed, bool) or not isinstance(seed, int | np.integer) or seed < 0:
        raise ValueError(f"seed must be a whole number that is not negative, not {seed!r}.")
    return int(seed)


def check_settings(
    optimizer: Any,
    max_iterations: int,
    progress: bool,
    starts: int | None = None,
    seed: int = 0,
    seconds: float | None = None,
) -> Settings:
    if optimizer is not None and not (hasattr(optimizer, "init") and hasattr(optimizer, "update")):
        raise TypeError(f"optimizer must be an optax optimiser, such as optax.adam(1e-2), not {optimizer!r}.")
    if seconds is not None and not (
        np.asarray(seconds).dtype.kind in "iuf" and np.ndim(seconds) == 0 and 0 < seconds < np.inf
    ):
        raise ValueError(f"seconds must be a positive number, not {seconds!r}.")
    count = check_count(starts, "starts") if starts is not None else 1 if seconds is None else None
    iterations = 0 if max_iterations == 0 else check_count(max_iterations, "max_iterations")
    budget = None if seconds is None else float(seconds)
    return Settings(count, check_seed(seed), iterations, budget, optimizer, progress, time.monotonic())


def check_units(units: Mapping[str, str] | None) -> dict[str, str]:
    if units is not None and not (
        isinstance(units, Mapping) and all(isinstance(x, str) for x in units.values())
    ):
        raise TypeError('units must be a dict of labels by name, such as {"time": "h", "conc": "mg/L"}.')
    return dict(units or {})
