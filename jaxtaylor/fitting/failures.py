"""Why a simulation or a loss cannot be used."""

import numpy as np

from jaxtaylor.fitting.assembly import Design
from jaxtaylor.fitting.objective import LikelihoodObjective
from jaxtaylor.fitting.simulate.simulator import Simulation
from jaxtaylor.fitting.simulate.verdicts import explain_verdict, is_noisy, succeeded


def explain_solves(design: Design, simulation: Simulation) -> str | None:
    for e in np.flatnonzero(~succeeded(simulation.verdicts)).tolist():
        return f"the solve failed{design.where(e)}. {explain_verdict(simulation.verdicts[e])}"
    return None


def explain_noise(design: Design, simulation: Simulation) -> str | None:
    """Why a solve that succeeded may still miss its tolerance."""
    for e in np.flatnonzero(is_noisy(simulation.verdicts)).tolist():
        return (
            f"Rounding noise in f was far above the tolerance{design.where(e)}, so the result is only as "
            "accurate as that noise allows."
        )
    return None


def explain_loss(design: Design, x: np.ndarray, simulation: Simulation) -> str:
    if reason := explain_solves(design, simulation):
        return reason
    entries, objective, labels = design.entries, design.objective, design.columns.labels
    values, is_present = entries.pick(simulation.values), ~np.isnan(entries.measured)
    cure = "Check the domain of observe, and that no event ends the solve early."
    checks = [(is_present & ~np.isfinite(values[:, 0]), f"is not finite. {cure}")]
    if isinstance(objective, LikelihoodObjective):
        with np.errstate(all="ignore"):
            impossible = entries.pick(objective.likelihood.terms(simulation.values).losses) == np.inf
        is_log, is_own = entries.pick(objective.likelihood.is_log), entries.pick(objective.likelihood.is_own)
        checks += [
            (
                impossible & is_log & (values[:, 0] <= 0),
                "is not positive, so noise in the logarithm, or a count, cannot explain it. Add a background "
                "to it, drop that row, or give an lloq.",
            ),
            (impossible & is_own, "gives a log density that is not finite."),
            (
                impossible,
                "has noise whose size is not positive. Add a constant part to it, or drop that row.",
            ),
        ]
    for is_wrong, reason in checks:
        for i in np.flatnonzero(is_wrong):
            column = f" of {labels[entries.column[i]]}" * (len(labels) > 1)
            place = f"for t = {entries.time[i]:g}{design.where(entries.experiment[i])}"
            return f"the prediction{column} {place} {reason}"
    if objective.priors and not np.isfinite(objective.priors.expand(x)[0]):
        return "a prior has density zero, or is not finite."
    cure = " data has NaN for missing values, which loss must skip, as jnp.nansum does."
    return "the loss or its derivative is not finite." + cure * (
        not objective.has_matrix and not is_present.all()
    )
