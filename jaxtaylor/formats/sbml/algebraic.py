"""Algebraic rules: which quantity each determines, and its formula where the rule can be solved for it."""

from dataclasses import replace

import numpy as np
import scipy.sparse
from scipy.sparse.csgraph import min_weight_full_bipartite_matching

from jaxtaylor.formats.formulas import expressions as ex
from jaxtaylor.formats.formulas.expressions import Node, apply, symbol
from jaxtaylor.formats.sbml.description import Description
from jaxtaylor.formats.text import FormatError


def solve_algebraic_rules(model: Description) -> tuple[Description, dict[str, Node]]:
    """The model with linear rules as assignment rules, and the residuals of the others by unknown."""
    rules, residuals = dict(model.assignment_rules), {}
    for name, residual in zip(_unknowns(model), model.algebraic_rules, strict=True):
        definitions = {symbol(key): value for key, value in (rules | model.reactions).items()}
        line = ex.as_line(ex.Resolver(definitions.get)(residual), symbol(name))
        # A slope that changes may pass through zero, where the quotient has no value but the rule does.
        is_fixed = line and not line[0].varies and set(ex.leaves(line[:1], "symbol")) <= model.constant
        if line and is_fixed and line[0] is not ex.ZERO:
            rules[name] = apply("neg", apply("div", line[1], line[0]))
        else:
            residuals[name] = residual
    return replace(model, assignment_rules=rules, algebraic_rules=[]), residuals


def _unknowns(model: Description) -> list[str]:
    if not model.algebraic_rules:
        return []
    governed = {*model.constant, *model.assignment_rules, *model.rate_rules, *model.changes}
    governed |= {name for event in model.events for name in event.assignments}
    free = [name for name in model.declared if name not in governed]
    definitions = {symbol(key): value for key, value in (model.assignment_rules | model.reactions).items()}
    expand = ex.Resolver(definitions.get)
    # A quantity that a rule names itself goes before one that it reaches through other rules. SBML gives an
    # initial assignment to neither, so one that has it comes last.
    costs = np.zeros((len(model.algebraic_rules), len(free)))
    for row, rule in zip(costs, model.algebraic_rules, strict=True):
        row[np.isin(free, ex.leaves([expand(rule)], "symbol"))] = 2
        row[np.isin(free, ex.leaves([rule], "symbol"))] = 1
    costs[:, np.isin(free, list(model.initial_assignments))] *= 2 * len(costs) + 1
    try:
        rules, unknowns = min_weight_full_bipartite_matching(scipy.sparse.csr_array(costs))
    except ValueError:
        rules = unknowns = np.zeros(0, int)
    if len(rules) < len(costs):
        raise FormatError(f"{model.path}: an algebraic rule has no quantity left to determine.")
    named = {name for name, column in zip(free, costs.T, strict=True) if (column == 1).any()}
    if len(named) > len(costs):
        raise FormatError(
            f"{model.path}: the algebraic rules could determine any of {', '.join(sorted(named))}, "
            "which are more than the rules. Mark those that do not change as constant."
        )
    return [free[i] for i in unknowns]
