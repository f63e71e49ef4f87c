"""Work from many fields, with no method chosen, beside the peer that its users would pick, at equal error.

Each solver gets the loosest tolerance that reaches the error, and then they are timed in turns.
`--seed` draws other models.
"""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NamedTuple

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.flatten_util import ravel_pytree
from numpy.random import Generator
from scipy.integrate import odeint
from scipy.optimize import least_squares
from support import field_models as models
from support import measure
from support.field_models import Model
from support.network import network
from support.reactor import Reactor
from support.scalar_code import python_function
from support.solvers import SOLVERS

import jaxtaylor as jt

Run = Callable[[float], Any]  # of rtol
Solve = Callable[[Model, Array], Array]

TOLERANCES = 10.0 ** -np.arange(1, 12.1, 0.25)
OUTPUTS, MEMBERS, TRAJECTORIES = 11, 64, 32


class Contest(NamedTuple):
    ours: Run
    peers: dict[str, Run]
    exact: np.ndarray


class Work(NamedTuple):
    name: str
    through: str
    errors: tuple[float, ...]  # of the largest number in the result
    prepare: Callable[[Generator], Contest]


def ours(model: Model, rtol: Array) -> Array:
    return jt.solve(model.f, model.y0, np.linspace(0, model.end, OUTPUTS), model.args, rtol=rtol).ys


def explicit(name: str, model: Model, rtol: Array) -> Array:
    return diffrax.diffeqsolve(
        diffrax.ODETerm(model.f),
        getattr(diffrax, name)(),
        0.0,
        model.end,
        None,
        model.y0,
        model.args,
        saveat=diffrax.SaveAt(ts=np.linspace(0, model.end, OUTPUTS)),
        stepsize_controller=diffrax.PIDController(rtol=rtol, atol=rtol),
        throw=False,
    ).ys


def single(solve: Solve, model: Model, rtol: Array) -> Array:
    return solve(model, rtol)


def batch(solve: Solve, model: Model, rtol: Array, members: int = MEMBERS, spread: float = 0.1) -> Array:
    starts = model.y0 * np.random.default_rng(0).uniform(1 - spread, 1 + spread, (members, *model.y0.shape))
    return jax.vmap(lambda y0: solve(model._replace(y0=y0), rtol))(starts)


def gradient(solve: Solve, model: Model, rtol: Array, run: Callable[..., Array] = single) -> Array:
    def loss(args: Any) -> Array:
        return jnp.square(run(solve, model._replace(args=args), rtol)).mean()

    return ravel_pytree(jax.grad(loss)(model.args))[0]


training = partial(gradient, run=partial(batch, members=TRAJECTORIES, spread=2))


def not_stiff(draw: Callable[[Generator], Model], use: Callable[..., Array], random: Generator) -> Contest:
    model = draw(random)

    def compiled(solve: Solve) -> Run:
        program = jax.jit(lambda y0, args, rtol: use(solve, model._replace(y0=y0, args=args), rtol))
        return partial(program, *jax.device_put((model.y0, model.args)))

    peers = {name: compiled(partial(explicit, name)) for name in ("Tsit5", "Dopri8")}
    return Contest(compiled(ours), peers, np.asarray(peers["Dopri8"](1e-9 if use is training else 1e-13)))


def stiff(name: str, random: Generator) -> Contest:
    """Each component is measured against its own size."""
    problem = (
        network(seed=int(random.integers(1 << 16))) if name == "network" else getattr(jt.problems, name)()
    )
    size = problem.scale + abs(problem.reference)
    own, *others = (
        partial(lambda run, rtol: np.asarray(run(rtol)) / size, SOLVERS[solver](problem))
        for solver in ("jaxtaylor", "diffsol", "diffsol sparse")
    )
    return Contest(
        own, dict(zip(("diffsol", "diffsol sparse"), others, strict=True)), problem.reference / size
    )


def ignition(mechanism: str, fuel: str, random: Generator) -> Contest:
    """Three delays, each over the exact one."""
    reactor, temperatures = Reactor(mechanism, fuel), random.uniform(0.95, 1.05, 3) * [1050, 1300, 1600]
    mixtures = jax.device_put(np.array([reactor.mixture(x) for x in temperatures]))

    def by_cantera(rtol: float) -> np.ndarray:
        return np.array([reactor.delay_by_cantera(x, rtol) for x in temperatures])

    exact = by_cantera(1e-12)
    own = jax.jit(lambda mixtures, rtol: jax.vmap(reactor.delay, (0, None))(mixtures, rtol) / exact)
    return Contest(partial(own, mixtures), {"Cantera": lambda rtol: by_cantera(rtol) / exact}, np.ones(3))


def fitting(draw: Callable[[Generator], Model], random: Generator) -> Contest:
    """The rates, from noisy samples of every state. SciPy's f is plain Python, and it takes differences."""
    model = draw(random)
    ts, start = np.linspace(0, model.end, 31), model.args * random.uniform(0.95, 1.05, len(model.args))
    data = jt.solve(model.f, model.y0, ts, model.args).ys + random.normal(0, 0.01, (len(ts), len(model.y0)))
    size = len(model.y0)
    f = python_function(lambda x: model.f(jnp.zeros(()), x[:size], x[size:]), size + len(start))

    def by_scipy(rtol: float) -> np.ndarray:
        def misfit(k: np.ndarray) -> np.ndarray:
            course = odeint(
                lambda y, t: f(t, np.concatenate([y, k])), model.y0, ts, rtol=rtol, atol=rtol / 1e3
            )
            return np.ravel(course - np.asarray(data))

        return least_squares(misfit, start, diff_step=rtol**0.5).x

    def own(rtol: float) -> np.ndarray:
        return np.asarray(jt.fit(model.f, model.y0, ts, data, start, rtol=rtol).params)

    return Contest(own, {"SciPy": by_scipy}, by_scipy(1e-12))


def all_work() -> Iterator[Work]:
    small = {
        "predator and prey, 2 states": models.predator_and_prey,
        "driven pendulum, 2": models.driven_pendulum,
        "rigid body, 3": models.rigid_body,
        "orbit, 4": models.orbit,
        "epidemic, 4": models.epidemic,
        "repressilator, 6": models.repressilator,
        "coupled oscillators, 12": models.oscillators,
        "food web, 20": models.food_web,
        "weather, 30": models.weather,
    }
    for name, draw in small.items():
        yield Work(name, f"`vmap` of {MEMBERS}", (1e-4, 1e-8), partial(not_stiff, draw, batch))
    large = {
        "coupled oscillators, 300": partial(models.oscillators, count=300),
        "chain of springs, 1,000": models.chain_of_springs,
        "mildly stiff 2-D grid, 12,800": models.reacting_layer,
    }
    for name, draw in large.items():
        yield Work(name, "`solve`", (1e-4,), partial(not_stiff, draw, single))
    for name in ("epidemic, 4", "food web, 20"):
        yield Work(name, "`grad`", (1e-5,), partial(not_stiff, small[name], gradient))
    for name, draw in {"`tanh`": models.neural_network, "`relu`": models.relu_network}.items():
        through = f"`grad` of {TRAJECTORIES}"
        yield Work(f"neural ODE with {name}", through, (1e-2, 1e-3), partial(not_stiff, draw, training))
    for name, label in {
        "rober": "Robertson, 3",
        "hires": "HIRES, 8",
        "pollu": "POLLU, 20",
        "network": "signalling network, 84",
    }.items():
        yield Work(f"stiff: {label}", "`solve`", (1e-4,), partial(stiff, name))
    for name, given in {"hydrogen, 11": ("h2o2.yaml", "H2"), "methane, 54": ("gri30.yaml", "CH4")}.items():
        yield Work(f"ignition of {name}", "`vmap` of 3", (1e-4,), partial(ignition, *given))
    for name in ("predator and prey, 2 states", "epidemic, 4"):
        yield Work(name, "`fit`", (1e-4,), partial(fitting, small[name]))


def tuned(run: Run, exact: np.ndarray, errors: tuple[float, ...]) -> dict[float, Callable[[], Any]]:
    """For each error that it reaches, the run at the loosest tolerance from which two in a row do."""
    found: dict[float, Callable[[], Any]] = {}
    last = np.inf
    for looser, rtol in zip([np.nan, *TOLERANCES.tolist()], TOLERANCES.tolist(), strict=False):
        own = np.nan_to_num(abs(run(rtol) - exact).max() / abs(exact).max(), nan=np.inf)
        found = {error: partial(run, looser) for error in errors if max(own, last) <= error} | found
        if len(found) == len(errors):
            break
        last = own
    return found


def rows(work: Work, seed: int) -> Iterator[tuple[Work, float, float, str, float]]:
    """For each error: our seconds, the best peer, and its time over ours."""
    contest = work.prepare(np.random.default_rng(seed))
    own = tuned(contest.ours, contest.exact, work.errors)
    peers = {name: tuned(run, contest.exact, work.errors) for name, run in contest.peers.items()}
    for error in work.errors:
        if error not in own:
            raise SystemExit(f"jaxtaylor never met an error of {error:g} on {work.name}.")
        runs = {name: found[error] for name, found in peers.items() if error in found}
        times = measure.in_turns([own[error], *runs.values()], rounds=3)
        ratios = {name: measure.median_ratio(times[:, [i, 0]]) for i, name in enumerate(runs, 1)}
        best = min(ratios, key=ratios.__getitem__)
        yield work, error, times[:, 0].min(), best, ratios[best]
    jax.clear_caches()


def add_options(parser: Any) -> None:
    parser.add_argument("--only", nargs="+", default=[""], help="words, of which a row must hold one")
    parser.add_argument("--seed", type=int, default=0)


def main() -> None:
    options = measure.start(__doc__, add_options)
    chosen = [x for x in all_work() if any(word in f"{x.name} {x.through}" for word in options.only)]
    results = (row for work in chosen for row in rows(work, options.seed))
    measure.table(
        ["work", "through", "error", "jaxtaylor", "peer", "its time over ours"],
        (
            [work.name, work.through, f"{error:.0e}", measure.duration(seconds), peer, f"{ratio:.2g} ×"]
            for work, error, seconds, peer, ratio in results
        ),
    )


if __name__ == "__main__":
    main()
