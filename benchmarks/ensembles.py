"""A million Robertson solves through jt.ensemble, on one device and on all of them."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import jax
from support import measure
from support.robertson import end_state, varied_rates

import jaxtaylor as jt


def add_options(parser: Any) -> None:
    parser.add_argument("--members", type=int, default=1_000_000)


def rows(members: int) -> Iterator[list[Any]]:
    rates, times = varied_rates(members), []
    for count, mesh in ((1, None), (jax.device_count(), jax.sharding.Mesh(jax.devices(), "members"))):
        run, _ = measure.compiled(partial(jt.ensemble, end_state, mesh=mesh), rates)
        ends, seconds = measure.once(partial(run, rates))
        times.append(seconds)
        solved = int((abs(ends.sum(1) - 1) < 1e-6).sum())
        peak = f"{measure.peak_memory() / 1e6:.0f} MB"
        yield [count, f"{solved:,}", measure.duration(seconds), f"{times[0] / seconds:.2f} ×", peak]


def main() -> None:
    jax.config.update("jax_num_cpu_devices", 2)
    options = measure.start(__doc__, add_options)
    measure.table(["devices", "solved", "time", "speed-up", "peak of the process"], rows(options.members))


if __name__ == "__main__":
    main()
