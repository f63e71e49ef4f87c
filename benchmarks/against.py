"""Time the working tree against a commit of this repository. The two take turns, call by call.

Each runs in a process of its own. The speed-up is the median over the turns, so that a change in the
machine's speed, which can last for seconds, does not favour either.
"""

import json
import os
import subprocess
import sys
import tempfile
from collections import defaultdict
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from support import measure
from support.inputs import pollu_in_rates
from support.sweep import ERRORS, TOLERANCES

import jaxtaylor as jt

ROOT = Path(__file__).parent.parent
CELLS, MEMBERS = 10_000, 2048

# Under each name, the seconds of a first call, or a compiled call that is to be timed.
Times = Iterator[tuple[str, float | Callable[[], Any]]]
TURNS, TURN_SECONDS = 15, 0.02


def _end(problem: Any, y0: Any, args: Any, rtol: Any) -> Any:
    """Only names that every commit has are used here."""
    return jt.solve(problem.f, y0, problem.ts, args, rtol=rtol, atol=rtol * problem.scale).ys[-1]


def race() -> Times:
    """The first calls of the five published problems, and the loosest tolerance that meets each error."""
    for name in ("rober", "vdpol", "hires", "orego", "pollu"):
        problem = getattr(jt.problems, name)()
        y0, args = jax.device_put((problem.y0, problem.args))
        jitted = jax.jit(partial(_end, problem))
        yield f"first call: {name}", measure.once(partial(jitted, y0, args, 1e-4))[1]
        runs = [partial(jitted, y0, args, rtol) for rtol in TOLERANCES.tolist()]
        for error in ERRORS:
            yield f"race: {name} at {error:.0e}", next(run for run in runs if problem.error(run()) <= error)


def batch() -> Times:
    """2,048 Robertson solves under `vmap`, and their gradients."""
    problem = jt.problems.rober()
    rates = jax.device_put(problem.args * 2 ** np.random.default_rng(0).uniform(-1, 1, (MEMBERS, 3)))

    def end(k: Any) -> Any:
        return jt.solve(problem.f, problem.y0, [0, 1e5], k, rtol=1e-6, atol=1e-12).ys[-1, 0]

    for name, one in (("solves", end), ("gradients", jax.grad(end))):
        run = partial(jax.jit(jax.vmap(one)), rates)
        yield f"batch: first call of {name}", measure.once(run)[1]
        yield f"batch: {name}", run


def gradient() -> Times:
    """POLLU in its 25 rates."""
    solve, rates = pollu_in_rates()
    run = partial(jax.jit(jax.grad(lambda k: solve(k).ys[-1, 0])), jax.device_put(rates))
    yield "gradient: first call", measure.once(run)[1]
    yield "gradient: later calls", run


def _advected(limiter: Callable[[Any, Any], Any]) -> Callable[..., Any]:
    def f(t: Any, u: Any, args: None) -> Any:
        rises = jnp.diff(jnp.pad(u, (2, 1), "edge"))
        return -CELLS * jnp.diff(jnp.pad(u, (1, 0), "edge") + limiter(rises[:-1], rises[1:]) / 2)

    return f


def kinks() -> Times:
    """A kink on each of 10,000 states, far too many to land on."""
    x = np.linspace(0, 1, CELLS)
    models = {
        "relu": (lambda t, y, _: -1 - jax.nn.relu(y), x, 1.0),
        "relu by where": (lambda t, y, _: -1 - jnp.where(y > 0, y, 0), x, 1.0),
        "minmod limiter": (
            _advected(lambda a, b: jnp.where(a * b > 0, jnp.where(abs(a) < abs(b), a, b), 0)),
            np.sin(40 * x) + (x > 0.5),
            0.003,
        ),
    }
    for name, (f, y0, end) in models.items():
        run = jax.jit(
            lambda y0, f=f, end=end: jt.solve(f, y0, [0, end], jacobian=jt.Sparse(), rtol=1e-4, atol=1e-6)
        )
        run(y0).raise_if_failed()
        yield f"kinks: {name}", partial(run, y0)


CASES = {"race": race, "batch": batch, "gradient": gradient, "kinks": kinks}


def add_options(parser: Any) -> None:
    parser.add_argument("commit", nargs="?", help="such as HEAD; without one, serve as one of the two")
    parser.add_argument("--cases", nargs="+", choices=list(CASES), default=list(CASES))
    parser.add_argument("--rounds", type=int, default=3)


def serve(cases: list[str]) -> None:
    """Answer each line of input with the next name and its seconds, or with another time for the last."""
    items = (item for case in cases for item in CASES[case]())
    for request in sys.stdin:
        if request == "next\n":
            name, run = next(items, (None, 0.0))
        seconds = measure.best_time(run, TURN_SECONDS) if callable(run) else run
        print(json.dumps([name, seconds, callable(run)]), flush=True)


def started(package: Path, options: Any) -> Any:
    command = [sys.executable, __file__, "--device", options.device, "--cases", *options.cases]
    environment = os.environ | {"PYTHONPATH": str(package), "JAX_ENABLE_COMPILATION_CACHE": "false"}
    return subprocess.Popen(
        command, env=environment, text=True, stdin=subprocess.PIPE, stdout=subprocess.PIPE
    )


def ask(process: Any, request: str) -> list[Any]:
    print(request, file=process.stdin, flush=True)
    return json.loads(next(line for line in process.stdout if line.startswith("[")))


def turns(commit: Path, options: Any) -> Iterator[tuple[str, list[float]]]:
    """Pairs of seconds, the commit's and the working tree's."""
    with started(commit, options) as old, started(ROOT, options) as new:
        while True:
            (name, first, repeats), (_, second, _) = ask(old, "next"), ask(new, "next")
            if name is None:
                return
            yield name, [first, second]
            for _ in range(TURNS * repeats):
                yield name, [ask(side, "again")[1] for side in (old, new)]


def main() -> None:
    options = measure.start(__doc__, add_options)
    if options.commit is None:
        return serve(options.cases)
    pairs = defaultdict(list)
    with tempfile.TemporaryDirectory() as folder:
        archive = subprocess.check_output(["git", "archive", options.commit, "jaxtaylor"], cwd=ROOT)
        subprocess.run(["tar", "-x", "-C", folder], input=archive, check=True)
        for _ in range(options.rounds):
            for name, pair in turns(Path(folder), options):
                pairs[name].append(pair)
    ratios = {name: measure.median_ratio(pairs[name]) for name in sorted(pairs)}
    rows = [
        [name, *map(measure.duration, np.min(pairs[name], 0)), f"{ratio:.2f} ×"]
        for name, ratio in ratios.items()
    ]
    for group in ("race", "first call"):
        if own := [ratio for name, ratio in ratios.items() if name.startswith(group)]:
            rows.append([f"{group}: geometric mean", "", "", f"{measure.geometric_mean(own):.2f} ×"])
    measure.table(["case", options.commit, "working tree", "speed-up"], rows)


if __name__ == "__main__":
    main()
