"""How the solves of an experiment ended, as four numbers: status, phase, time, and steps lost in noise."""

from enum import IntEnum

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxtaylor.fitting.tracing import PyTree
from jaxtaylor.solution import Outcome
from jaxtaylor.status import Status, explain


class Phase(IntEnum):
    COURSE = 0
    SETTLING = 1
    ENDING = 2
    LOST_DOSE = 3


def verdict(outcome: Outcome, phase: Phase) -> Array:
    parts = outcome.status, int(phase), outcome.t_end, outcome.stats.noise_limited
    return lax.stop_gradient(jnp.stack([jnp.asarray(part).astype(float) for part in parts]))


def succeeded(verdicts: PyTree) -> PyTree:
    status, phase = verdicts[..., 0], verdicts[..., 1]
    is_ended = (status == int(Status.EVENT)) & (phase == int(Phase.COURSE))
    return ((status == int(Status.SUCCESS)) | is_ended) & (phase != int(Phase.LOST_DOSE))


def first_failure(earlier: Array, later: Array) -> Array:
    return jnp.where(succeeded(earlier), later, earlier)


def is_noisy(verdicts: np.ndarray) -> np.ndarray:
    return verdicts[..., 3] > 0


def explain_verdict(verdict: np.ndarray) -> str:
    status, phase, time, _ = verdict
    if phase == Phase.LOST_DOSE:
        return (
            "A stop comes before t0, so what it does would be lost. Pass an earlier t0, or bound the times."
        )
    opening = ("", "While settling: ", "On the way to the steady state: ")[int(phase)]
    return opening + explain(Status(int(status)), float(time))
