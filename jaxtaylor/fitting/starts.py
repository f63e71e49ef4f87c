"""Running a search from each start: on every core, in every process, and until an interrupt."""

from collections.abc import Callable, Sequence
from concurrent.futures import FIRST_EXCEPTION, ThreadPoolExecutor, wait
from functools import partial
from threading import Event
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxtaylor.base.bar import REDRAW_SECONDS, Bar
from jaxtaylor.base.interrupts import interruptibly
from jaxtaylor.base.platform import cores
from jaxtaylor.base.precision import DOUBLE, default_float
from jaxtaylor.fitting import trust_region
from jaxtaylor.fitting.endings import Ending
from jaxtaylor.fitting.objective import Objective
from jaxtaylor.fitting.search import Search

# Laplace's |z| is rounded over each of these widths in turn, since Newton's method stalls at a sharp tip.
SOFTNESS = (1e-1, 1e-2, 1e-3, 1e-4, 1e-5, 1e-6)

# A start at which the solve fails is replaced by another draw, at most this often.
MAX_DRAWS = 10

_ENDINGS = list(Ending)


class Found(NamedTuple):
    """Where a search ended."""

    number: int
    ending: Ending
    loss: float
    x: np.ndarray
    history: np.ndarray

    @classmethod
    def of(cls, number: int, ending: Ending, search: Search) -> "Found":
        best = search.best
        return cls(number, ending, best.loss, best.x, np.array(search.history))


def minimiser(objective: Objective, optimizer: Any = None) -> Callable[[Search], Ending]:
    """The function that takes a search to its end."""
    if optimizer is not None and objective.space.size:
        from jaxtaylor.fitting.descent import descent

        return descent(objective, optimizer)
    if not objective.is_curved:
        from jaxtaylor.fitting import lbfgs

        return lambda search: search.run(lbfgs.optimise)
    return _sharpen if objective.is_kinked else lambda search: search.run(trust_region.optimise)


def _sharpen(search: Search) -> Ending:
    exact, widths = search.objective, SOFTNESS[: 3 if search.objective.is_single else None]
    # A change in the loss below the rounding means nothing.
    search.loss_tolerance = max(search.loss_tolerance, widths[-1] / 10)
    for softness in widths:
        search.switch_to(exact.changed(softness=softness))
        if softness != widths[-1]:
            trust_region.optimise(search, softness == widths[0])
    ending = search.run(trust_region.optimise, is_first=False)
    search.switch_to(exact)
    search.history[-1] = search.best.loss
    return ending


def in_threads(
    tasks: Sequence[Callable[[], None]], stop: Event, show: Callable[[], None], waits: bool = True
) -> None:
    """Run tasks that watch `stop`. An interrupt sets it, and is not raised.

    Unless it `waits`, this then returns at once, while tasks may still be in a long solve.
    XLA releases the GIL, so the threads share one compiled program and still use a core each.
    """
    is_double = default_float() == DOUBLE
    # The pool does not wait for a thread whose launch was interrupted, so none may have begun by then.
    launched = Event()

    def work(task: Callable[[], None]) -> None:
        launched.wait()
        # A `with jax.enable_x64()` of the caller holds only in its own thread.
        with jax.enable_x64(is_double):
            if not stop.is_set():
                task()

    pool = ThreadPoolExecutor(cores())
    try:
        pending = {pool.submit(work, task) for task in tasks}
        launched.set()
        while pending:
            done, pending = wait(pending, REDRAW_SECONDS, FIRST_EXCEPTION)
            for future in done:
                future.result()
            show()
    except KeyboardInterrupt:
        stop.set()
    except BaseException:
        stop.set()
        raise
    finally:
        launched.set()
        pool.shutdown(waits, cancel_futures=True)


def search_from_starts(
    objective: Objective, optimizer: Any, count: int, seed: int, max_iterations: int, progress: bool
) -> tuple[list[Found], bool]:
    """The end of each start that began, best first, and whether there was an interrupt."""
    space, minimise, stop = objective.space, minimiser(objective, optimizer), Event()
    is_divided = count > 1 and jax.process_count() > 1
    numbers = range(jax.process_index(), count, jax.process_count()) if is_divided else range(count)
    bar = Bar("fit") if progress and not (is_divided and jax.process_index()) else None
    searches: dict[int, Search] = {}
    found: dict[int, Found] = {}
    if is_divided:
        _check_same_call(np.concatenate([[count, seed, max_iterations], space.start]))
    # This compiles the program, before any thread needs it.
    first = interruptibly(lambda: objective(space.start))

    def show(_: Any = None, final: bool = False) -> None:
        if bar is None or (stop.is_set() and not final):
            return
        running = list(searches.values())
        best = min([np.inf, *(s.best.loss for s in running), *(f.loss for f in list(found.values()))])
        if count > 1:
            bar.show(
                len(found) / len(numbers),
                f"start {len(found)} of {len(numbers)}, best loss {best:.8g}",
                final,
            )
        else:
            done = len(found[0].history if found else running[0].history) - 1
            fraction = 1.0 if final and not stop.is_set() else done / max(max_iterations, 1)
            bar.show(fraction, f"iteration {done}, loss {best:.8g}", final)

    def run(number: int) -> None:
        # Each start has its own stream, so that its draw depends on nothing but the seed and its number.
        random, point = np.random.default_rng([seed, number]), first
        for _ in range(MAX_DRAWS if number else 0):
            point = objective(space.draw(random))  # type: ignore[attr-defined]
            if not point.failed or stop.is_set():
                break
        search = searches[number] = Search(
            objective, point, max_iterations, stop, show if count == 1 else None
        )
        try:
            ending = Ending.FAILED if point.failed else minimise(search)
        except KeyboardInterrupt:
            ending = Ending.INTERRUPTED
            stop.set()
        found[number] = Found.of(number, ending, search)
        del searches[number]

    if count == 1:
        try:
            interruptibly(lambda: run(0))
        except KeyboardInterrupt:
            stop.set()
    else:
        in_threads([partial(run, number) for number in numbers], stop, show, waits=False)
    # A search that is still in a solve has its best point already.
    for number, search in searches.copy().items():
        found.setdefault(number, Found.of(number, Ending.INTERRUPTED, search))
    if 0 in numbers and 0 not in found:
        found[0] = Found(0, Ending.INTERRUPTED, first.loss, first.x, np.array([first.loss]))
    show(final=True)
    ends = _exchange(list(found.values()), count, space.size) if is_divided else list(found.values())
    is_cut = len(ends) < count or any(end.ending is Ending.INTERRUPTED for end in ends)
    # Processes must agree, so there only the ends count.
    is_cut |= stop.is_set() and not is_divided
    return sorted(ends, key=lambda end: (end.loss, end.number)), is_cut


def _gather(array: np.ndarray) -> np.ndarray:
    """A float64 array from every process, sent as integers so that it survives in 32-bit mode."""
    from jax.experimental import multihost_utils

    words = multihost_utils.process_allgather(np.ascontiguousarray(array, float).view(np.uint32))
    return np.ascontiguousarray(words).view(float)


def _check_same_call(description: np.ndarray) -> None:
    """This also connects the processes, while none has to wait long for another."""
    summaries = _gather(np.array([len(description), description @ np.cos(np.arange(len(description)))]))
    if not np.allclose(summaries, summaries[0], rtol=1e-12, atol=0):
        raise ValueError(
            "Under jax.distributed every process must call fit with the same study, starts and seed."
        )


def _exchange(ends: list[Found], count: int, size: int) -> list[Found]:
    longest = int(_gather(np.array([max([1, *(len(end.history) for end in ends)])])).max())
    table = np.full((-(-count // jax.process_count()), 4 + size + longest), np.nan)
    for row, end in zip(table, ends, strict=False):
        values = [end.number, _ENDINGS.index(end.ending), end.loss, len(end.history), *end.x, *end.history]
        row[: len(values)] = values
    return [
        Found(
            int(row[0]),
            _ENDINGS[int(row[1])],
            float(row[2]),
            row[4 : 4 + size],
            row[4 + size :][: int(row[3])],
        )
        for row in _gather(table).reshape(-1, table.shape[1])
        if not np.isnan(row[0])
    ]
