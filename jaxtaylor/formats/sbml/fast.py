"""Fast reactions, which are always at equilibrium: the rows of a DAE for the species that they change."""

import numpy as np
import scipy.linalg

from jaxtaylor.formats.formulas import expressions as ex
from jaxtaylor.formats.formulas.expressions import Node, apply
from jaxtaylor.formats.sbml.description import Description
from jaxtaylor.formats.text import FormatError, quoted

# Stoichiometries have few digits, so what is left beyond these is rounding.
DIGITS = 12


class FastReactions:
    """Of their species, as many as are independent get the equation that their net fast rate is zero.

    Each of the others gets that of a total which no fast reaction changes.

    Attributes:
        totals: For each species, the weights of the amounts in its total; none if its equation is algebraic.
        constants: The ids that these weights were worked out from.
    """

    def __init__(self, model: Description) -> None:
        self._model, self.constants = model, set[str]()
        self.totals: dict[str, dict[str, float]] = {}
        names = [name for name, changes in model.changes.items() if any(x in model.fast for x, _ in changes)]
        if not names:
            return
        matrix = np.zeros((len(names), len(model.fast)))
        for row, name in zip(matrix, names, strict=True):
            for reaction, count in model.changes[name]:
                if reaction in model.fast:
                    factor = apply("mul", count, model.species[name].conversion)
                    row[model.fast.index(reaction)] += self._value(factor, reaction)
        order = scipy.linalg.qr(matrix.T, mode="r", pivoting=True)[1]
        leading = order[: np.linalg.matrix_rank(matrix)]
        shares = (matrix @ np.linalg.pinv(matrix[leading])).round(DIGITS)
        for i, name in enumerate(names):
            others = {names[j]: -float(x) for j, x in zip(leading, shares[i], strict=True) if x}
            self.totals[name] = {} if i in leading else {name: 1.0} | others

    def _value(self, formula: Node, reaction: str) -> float:
        model = self._model
        changing = {
            *model.rate_rules,
            *model.species,
            *(x for rule in model.events for x in rule.assignments),
        }

        def define(node: Node) -> Node | None:
            if node.op != "symbol" or node.value in changing:
                return None
            self.constants.add(name := node.value)
            formulas = model.assignment_rules | model.initial_assignments
            return formulas.get(name) or model.declared.get(name)

        if (value := ex.Resolver(define)(formula)).op != "number":
            raise FormatError(
                f"{model.path}: the stoichiometry of the fast reaction {quoted(reaction)} must be constant."
            )
        return value.value
