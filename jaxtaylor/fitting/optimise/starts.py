"""Running a search from each start: on every core, in every process, and until an interrupt."""

import itertools
import sys
import time
from collections.abc import Callable, Iterator
from functools import partial
from threading import Event
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxtaylor.base.bar import Bar
from jaxtaylor.fitting.optimise import processes, trust_region
from jaxtaylor.fitting.optimise.endings import End, Ending
from jaxtaylor.fitting.optimise.loss import Loss, Point
from jaxtaylor.fitting.optimise.search import Search
from jaxtaylor.fitting.optimise.threads import in_threads

# A tip of the loss is rounded over each of these widths in turn, since Newton's method stalls at a sharp one.
SOFTNESS = (1e-1, 1e-2, 1e-3, 1e-4, 1e-5, 1e-6)

# A start at which the solve fails is replaced by another draw, at most this often.
MAX_DRAWS = 10


class Settings(NamedTuple):
    """The options of `Study.fit`."""

    starts: int | None  # None is as many as there is time for
    seed: int
    max_iterations: int
    seconds: float | None
    optimizer: Any
    progress: bool
    began: float  # by `time.monotonic`


def minimiser(objective: Loss, optimizer: Any = None) -> Callable[[Search], Ending]:
    """The function that takes a search to its end."""
    # Imported here, so that the usual fit waits for neither optax nor scipy.optimize.
    if optimizer is not None and objective.space.size:
        from jaxtaylor.fitting.optimise.descent import descent

        return descent(objective, optimizer)
    if not objective.has_matrix:
        from jaxtaylor.fitting.optimise import lbfgs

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


def _end(number: int, ending: Ending, search: Search) -> End:
    return End(number, ending, search.best.loss, search.best.x, np.array(search.history))


def search_from_starts(
    objective: Loss,
    first: Point,
    draw: Callable[[np.random.Generator], np.ndarray],
    settings: Settings,
    earlier: list[End],
    keep: Callable[[End], None],
) -> tuple[list[End], bool]:
    """The end of each start that began, best first, and whether there was an interrupt.

    The `earlier` starts are not made again. `keep` is given each new one that finishes.
    """
    minimise, stop, count = minimiser(objective, settings.optimizer), Event(), settings.starts
    is_divided = count != 1 and jax.process_count() > 1
    share = (jax.process_index(), jax.process_count()) if is_divided else (0, 1)
    numbers = range(share[0], count or sys.maxsize, share[1])
    bar = Bar("fit") if settings.progress and 0 in numbers else None
    searches, found = dict[int, Search](), {end.number: end for end in earlier if end.number in numbers}
    if is_divided:
        processes.check_same_call(np.array([count or 0, settings.seed, settings.max_iterations, *first.x]))

    def time_used() -> float:
        return (time.monotonic() - settings.began) / (settings.seconds or np.inf)

    def show(final: bool = False) -> None:
        if bar is None or (stop.is_set() and not final):
            return
        ends = [*found.copy().values(), *(_end(n, Ending.UNFINISHED, x) for n, x in searches.copy().items())]
        best = min((end.loss for end in ends), default=first.loss)
        if count == 1:
            done = max((len(end.history) - 1 for end in ends), default=0)
            fraction, note = done / max(settings.max_iterations, 1), f"iteration {done}, loss {best:.8g}"
        else:
            total = f" of {len(numbers)}" if count else ""
            fraction = max(len(found) / len(numbers), time_used())
            note = f"start {len(found)}{total}, best loss {best:.8g}"
        bar.show(1.0 if final and not stop.is_set() else fraction, note, final)

    def run(number: int) -> None:
        # Each start has its own stream, so that its draw depends on nothing but the seed and its number.
        random, point = np.random.default_rng([settings.seed, number]), first
        for _ in range(MAX_DRAWS if number else 0):
            point = objective(draw(random))
            if not point.failed or stop.is_set():
                break
        search = searches[number] = Search(objective, point, settings.max_iterations, stop)
        found[number] = _end(number, Ending.FAILED if point.failed else minimise(search), search)
        del searches[number]
        if not stop.is_set():
            keep(found[number])

    def tasks() -> Iterator[Callable[[], None]]:
        in_time = itertools.takewhile(lambda number: number == 0 or time_used() < 1, numbers)
        return (partial(run, number) for number in in_time if number not in found)

    in_threads(tasks(), stop, show, waits=False)
    # A search that is still in a solve has its best point already.
    for number, search in searches.copy().items():
        found.setdefault(number, _end(number, Ending.INTERRUPTED, search))
    if 0 in numbers:
        found.setdefault(0, End(0, Ending.INTERRUPTED, first.loss, first.x, np.array([first.loss])))
    show(final=True)
    ends, is_cut = list(found.copy().values()), stop.is_set()
    if is_divided:
        ends, is_cut = processes.exchange(ends, is_cut, len(first.x))
    return sorted(ends, key=lambda end: (end.loss, end.number)), is_cut
