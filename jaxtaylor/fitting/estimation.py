"""From a model with its data to an `Estimate`."""

import platform
import warnings
from functools import cache
from importlib import metadata
from pathlib import Path

import jax
import numpy as np

from jaxtaylor.base.interrupts import interruptibly
from jaxtaylor.base.platform import cores
from jaxtaylor.fitting.assembly import Design
from jaxtaylor.fitting.failures import explain_loss, explain_noise
from jaxtaylor.fitting.inference.calibration import Calibration
from jaxtaylor.fitting.inference.covariance import estimate_spread
from jaxtaylor.fitting.inference.estimate import Estimate, Finish
from jaxtaylor.fitting.names import listed
from jaxtaylor.fitting.objective import LikelihoodObjective, Objective
from jaxtaylor.fitting.optimise.curvature import MAX_PARAMETERS
from jaxtaylor.fitting.optimise.endings import End, Ending
from jaxtaylor.fitting.optimise.search import Search
from jaxtaylor.fitting.optimise.starts import Settings, search_from_starts
from jaxtaylor.fitting.stored.checkpoints import Checkpoint
from jaxtaylor.solution import SolveWarning

# Losses that agree within this share differ only by the errors of their solves.
DOUBLE_TIE, SINGLE_TIE = 1e-8, 1e-5


def estimate(design: Design, settings: Settings, x: np.ndarray, path: Path | None = None) -> Estimate:
    """Search, first from x, and describe the best point. A failure is a warning to the caller's caller."""
    objective = design.objective.changed(
        needs_matrix=design.objective.has_matrix and settings.optimizer is None
    )
    if settings.starts == 1:
        # Several starts have a core each. One has them all.
        objective = objective.changed(threads=cores(), recent=[])
    checkpoint = None if path is None else Checkpoint(path, design, x, settings)
    # This compiles the program, before any thread needs it.
    first = interruptibly(lambda: objective(x))
    if checkpoint is not None:
        checkpoint.check_model(objective, first)
    earlier, keep = (checkpoint.ends, checkpoint.keep) if checkpoint else ([], lambda _: None)
    ends, is_cut = search_from_starts(objective, first, design.space.draw, settings, earlier, keep)
    try:
        return _describe(design, objective, settings, x, ends, is_cut)
    except KeyboardInterrupt:
        # The first interrupt never costs the search, even if it comes just after.
        if is_cut:
            raise
        return _describe(design, objective, settings, x, ends, True)


def _describe(
    design: Design, objective: Objective, settings: Settings, first: np.ndarray, ends: list[End], is_cut: bool
) -> Estimate:
    space = design.space
    # Of starts that tie within the error of a solve, one that passed the test of convergence is taken.
    tie = ends[0].loss + (SINGLE_TIE if objective.is_single else DOUBLE_TIE) * max(abs(ends[0].loss), 1)
    best = next((end for end in ends if end.ending.is_minimum and end.loss <= tie), ends[0])
    numbers, ending = space.numbers(best.x), Ending.INTERRUPTED if is_cut else best.ending
    has_slopes = objective.needs_matrix or objective.width <= (MAX_PARAMETERS if objective.has_matrix else 0)
    simulation = objective.simulate(best.x) if has_slopes else design.simulate(numbers)
    message, covariance, calibration, loss = ending.value, None, Calibration.uniform(space.size), np.nan
    doubt = None

    def names(mask: np.ndarray) -> str:
        return listed(space.names[i] for i in np.flatnonzero(mask))

    if best.loss == np.inf:
        others = f" The other {len(ends) - 1} starts failed too." * (len(ends) > 1)
        message = (
            f"{Ending.FAILED.value}: at the given params {explain_loss(design, best.x, simulation)}{others}"
        )
    else:
        search = Search(objective, objective.at(best.x, simulation) if has_slopes else objective(best.x), 0)
        # An interrupted search may have stopped while it still rounded the tip of Laplace's loss.
        loss, doubt = search.best.loss if is_cut else best.loss, explain_noise(design, simulation)
        covariance, calibration = estimate_spread(search, simulation, best.ending)
        if covariance is not None and not objective.has_matrix and np.isnan(covariance.firm.common).any():
            message += " The loss is not smooth there, so it gives no standard errors."
        if covariance is not None and covariance.undetermined.any():
            message += f" The data cannot determine {names(covariance.undetermined)}."
            if (
                flat := covariance.undetermined & search.idle() & objective.in_use
            ).any() and ending.is_minimum:
                message += f" The loss is a flat plateau in {names(flat)}."
        message += f" {doubt}" * bool(doubt)
    if doubt or not ending.is_minimum:
        warnings.warn(message, SolveWarning, stacklevel=4)

    deviance, eliminated = 2 * loss, 0
    if isinstance(objective, LikelihoodObjective):
        deviance, eliminated = objective.likelihood.deviance(
            loss - (objective.priors.expand(best.x)[0] if objective.priors else 0)
        )
    record = {
        "starts": len(ends),
        "seed": settings.seed,
        "max_iterations": settings.max_iterations,
        "seconds": settings.seconds,
    }
    record |= {"optimizer": "the default" if settings.optimizer is None else "one of optax's"}  # type: ignore[dict-item]
    return Estimate(
        space=space,
        numbers=numbers,
        first=space.numbers(first),
        loss=loss,
        success=ending.is_minimum,
        message=message,
        history=best.history if best.loss < np.inf else np.array([np.nan]),
        starts=[
            Finish(x.loss, x.ending.label, len(x.history) - 1, x.number, space.numbers(x.x)) for x in ends
        ],
        covariance=covariance,
        calibration=calibration,
        deviance=deviance,
        eliminated=eliminated,
        measured=design.entries.measured,
        predicted=design.entries.pick(simulation.values[..., 0]),
        row_shapes=design.row_shapes,
        units=design.units,
        digest=design.digest,
        record={"search": record, "versions": _versions() | {"device": jax.default_backend()}},
    )


@cache
def _versions() -> dict[str, str]:
    found = {
        x.name: x.version
        for name in ("jaxtaylor", "jax", "jaxlib", "numpy", "scipy")
        for x in metadata.distributions(name=name)
    }
    return found | {"Python": platform.python_version()}
