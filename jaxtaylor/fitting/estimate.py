"""From a model with its data to a `FitResult`."""

import warnings
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxtaylor.calls.arguments import check_count
from jaxtaylor.fitting.endings import Ending, Start
from jaxtaylor.fitting.names import listed
from jaxtaylor.fitting.result import FitResult, Statistics
from jaxtaylor.fitting.subject import Subject
from jaxtaylor.solution import SolveWarning

if TYPE_CHECKING:
    from jaxtaylor.fitting.objective import Objective
    from jaxtaylor.fitting.starts import Found

# Losses that agree within this share differ only by the errors of their solves.
DOUBLE_TIE, SINGLE_TIE = 1e-8, 1e-5


def check_search(optimizer: Any, max_iterations: Any) -> int:
    if optimizer is not None and not (hasattr(optimizer, "init") and hasattr(optimizer, "update")):
        raise TypeError(f"optimizer must be an optax optimiser, such as optax.adam(1e-2), not {optimizer!r}.")
    return 0 if max_iterations == 0 else check_count(max_iterations, "max_iterations")


def estimate(
    subject: Subject, optimizer: Any, max_iterations: int, progress: bool, starts: int = 1, seed: int = 0
) -> FitResult:
    """Search, and describe the best point. A failure is a warning to the caller's caller."""
    # Imported here, so that a program that only solves does not wait for scipy.optimize and optax.
    from jaxtaylor.fitting.starts import search_from_starts

    max_iterations = check_search(optimizer, max_iterations)
    objective = subject.objective if optimizer is None else subject.objective.changed(needs_hessian=False)
    ends, is_cut = search_from_starts(objective, optimizer, starts, seed, max_iterations, progress)
    try:
        return _describe(subject, objective, ends, is_cut)
    except KeyboardInterrupt:
        # The first interrupt never costs the search, even if it comes just after.
        if is_cut:
            raise
        return _describe(subject, objective, ends, True)


def _describe(subject: Subject, objective: "Objective", ends: list["Found"], is_cut: bool) -> FitResult:
    from jaxtaylor.fitting.search import Search
    from jaxtaylor.fitting.uncertainty import Spread, estimate_spread, is_at_kink

    space = subject.space
    # Of starts that tie within the error of a solve, one that passed the test of convergence is taken.
    tie = ends[0].loss + (SINGLE_TIE if objective.is_single else DOUBLE_TIE) * max(abs(ends[0].loss), 1)
    best = next((end for end in ends if end.ending.is_minimum and end.loss <= tie), ends[0])
    nothing = np.zeros(space.size, bool)
    numbers, failed = space.numbers(best.x), best.loss == np.inf
    simulation = subject.simulate(numbers)

    def named(mask: np.ndarray) -> tuple[str, ...]:
        return tuple(space.names[i] for i in np.flatnonzero(mask))

    ending = Ending.INTERRUPTED if is_cut else best.ending
    message, spread, flat = ending.value, Spread(None, nothing, np.inf), nothing
    if failed:
        others = f" The other {len(ends) - 1} starts failed too." * (len(ends) > 1)
        reason = subject.explain_failure(numbers, simulation)
        message = f"{Ending.FAILED.value}: at the given params {reason}{others}"
    else:
        search = Search(objective, objective(best.x), 0)
        if is_cut:
            # The search may have stopped while it still rounded the tip of Laplace's loss.
            best = best._replace(loss=search.best.loss)
        spread = estimate_spread(search, subject.has_sigma)
        if best.ending is Ending.NO_BETTER and is_at_kink(search):
            spread = Spread(np.full((space.size, space.size), np.nan), nothing, np.inf)
            message += " The loss is not smooth there, so it gives no standard errors."
        flat = spread.undetermined & search.idle() & objective.in_use
    if spread.undetermined.any():
        message += f" The data cannot determine {listed(named(spread.undetermined))}."
    if flat.any() and ending.is_minimum:
        message += f" The loss is a flat plateau in {listed(named(flat))}."
    if doubt := None if failed else subject.explain_doubts(simulation):
        message += f" {doubt}"
    if doubt or not ending.is_minimum:
        warnings.warn(message, SolveWarning, stacklevel=4)

    slopes, covariance = space.slopes(best.x), spread.covariance
    if covariance is not None:
        with np.errstate(all="ignore"):
            covariance = np.where(np.isinf(covariance), np.inf, covariance * slopes * slopes[:, None])
    stderr = np.full(space.size, np.nan) if covariance is None else np.sqrt(np.diag(covariance))
    predicted, loss = simulation.table[0, ..., 0], np.nan if failed else best.loss
    measured = np.full(predicted.shape, np.nan)
    measured[subject.entries.experiment, subject.entries.place] = subject.entries.measured
    solutions = [objective.simulator.trimmed(e, solution) for e, solution in enumerate(simulation.solutions)]
    params = space.unflatten(numbers)
    return FitResult(
        params=params,
        loss=loss,
        stderr=space.unflatten(stderr, others=False),
        covariance=covariance,
        success=ending.is_minimum,
        message=message,
        history=np.array([np.nan]) if failed else best.history,
        solution=subject.like_solutions(solutions),
        names=tuple(space.names),
        undetermined=named(spread.undetermined),
        at_bound=named(space.on_bound(best.x)),
        predicted=subject.like_data(predicted),
        residuals=subject.like_data(measured - predicted),
        _model=subject,
        _space=space,
        starts=[
            Start(
                e.loss,
                e.ending.label,
                len(e.history) - 1,
                e.number,
                space.on_host(space.numbers(e.x)),
            )
            for e in ends
        ],
        _statistics=Statistics(
            *subject.deviance(loss, numbers), spread.freedom, subject.entries.pick(predicted)
        ),
    )
