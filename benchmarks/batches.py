"""2,048 Robertson solves under jax.vmap, and their gradients, beside the peers at the same tolerance."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import jax
from support import measure
from support.robertson import end_state, varied_rates
from support.solvers import kvaerno5_end, rodas5p_end

MEMBERS = 2048


def compare(contestants: dict[str, Any], exact: Any) -> Iterator[list[str]]:
    rates = jax.device_put(varied_rates(MEMBERS))
    reference = jax.jit(jax.vmap(exact))(rates)
    runs = [partial(jax.jit(batched), rates) for batched in contestants.values()]
    errors = [abs(run() / reference - 1).max() for run in runs]
    # The first two differ little, so they take turns; the peers are too slow for that.
    times = [*measure.best_times(runs[:2], rounds=5), *(measure.once(run)[1] for run in runs[2:])]
    for name, seconds, error in zip(contestants, times, errors, strict=True):
        yield [name, measure.duration(seconds / MEMBERS), f"{seconds / times[0]:.2f} ×", f"{error:.0e}"]


def gradient(**options: Any) -> Any:
    return jax.grad(lambda rates: end_state(rates, **options)[0])


def main() -> None:
    measure.start(__doc__)
    header = ["time per member", "against the first row", "largest error"]
    solves = {
        "`vmap(solve)`": jax.vmap(end_state),
        "`lax.map(solve)`": partial(jax.lax.map, end_state),
        "Rodas5P": jax.vmap(partial(end_state, solve=rodas5p_end)),
        "Kvaerno5": jax.vmap(partial(end_state, solve=kvaerno5_end)),
        "Kvaerno5 Newton": jax.vmap(partial(end_state, solve=kvaerno5_end, newton=True)),
    }
    measure.table(["solves", *header], compare(solves, partial(end_state, rtol=1e-11)))
    gradients = {
        "`vmap(grad(solve))`": jax.vmap(gradient()),
        "`lax.map(grad(solve))`": partial(jax.lax.map, gradient()),
        "Rodas5P, forward mode": jax.vmap(jax.jacfwd(lambda rates: end_state(rates, rodas5p_end)[0])),
        "Kvaerno5 Newton": jax.vmap(gradient(solve=kvaerno5_end, newton=True, max_steps=4096)),
    }
    measure.table(["gradients", *header], compare(gradients, gradient(rtol=1e-10)))


if __name__ == "__main__":
    main()
