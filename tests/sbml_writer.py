"""Small SBML files for the tests, from formulas in libsbml's infix notation."""

import libsbml


def _math(element, formula):
    tree = libsbml.parseL3Formula(formula)
    assert tree is not None, libsbml.getLastParseL3Error()
    element.setMath(tree)
    return element


def write_sbml(
    path,
    parameters=None,
    species=None,
    size=1.0,
    reactions=None,
    rules=None,
    rates=None,
    initial=None,
    algebraic=(),
    events=(),
    functions=None,
    variable=(),
    fast=(),
    constraints=(),
):
    """`species` are concentrations in the compartment V. A reaction is ("A B", "C", rate), and an event
    (trigger, assignments) with an optional dict of delay, priority, initial, persistent and remembers."""
    document = libsbml.SBMLDocument(3, 1 if fast else 2)
    model = document.createModel()
    changing = {*(rules or ()), *(rates or ()), *variable, *(name for event in events for name in event[1])}
    for name, formula in (functions or {}).items():
        _math(model.createFunctionDefinition(), formula).setId(name)
    x = model.createCompartment()
    x.setId("V"), x.setSize(size), x.setSpatialDimensions(3), x.setConstant("V" not in changing)
    for name, value in (parameters or {}).items():
        x = model.createParameter()
        x.setId(name), x.setConstant(name not in changing), value is None or x.setValue(value)
    for name, value in (species or {}).items():
        x = model.createSpecies()
        x.setId(name), x.setCompartment("V"), x.setInitialConcentration(value)
        x.setConstant(False), x.setBoundaryCondition(False), x.setHasOnlySubstanceUnits(False)
    for name, formula in (initial or {}).items():
        _math(model.createInitialAssignment(), formula).setSymbol(name)
    for create, formulas in ((model.createAssignmentRule, rules), (model.createRateRule, rates)):
        for name, formula in (formulas or {}).items():
            _math(create(), formula).setVariable(name)
    for formula in algebraic:
        _math(model.createAlgebraicRule(), formula)
    for formula in constraints:
        _math(model.createConstraint(), formula)
    for name, (reactants, products, rate) in (reactions or {}).items():
        reaction = model.createReaction()
        reaction.setId(name), reaction.setReversible(True), reaction.setFast(name in fast)
        if rate:
            _math(reaction.createKineticLaw(), rate)
        for create, names in ((reaction.createReactant, reactants), (reaction.createProduct, products)):
            for participant in names.split():
                x = create()
                x.setSpecies(participant), x.setStoichiometry(1), x.setConstant(True)
    for condition, assignments, *rest in events:
        event, options = model.createEvent(), dict(*rest)
        event.setUseValuesFromTriggerTime(options.get("remembers", True))
        trigger = _math(event.createTrigger(), condition)
        trigger.setInitialValue(options.get("initial", True))
        trigger.setPersistent(options.get("persistent", True))
        for key, create in (("delay", event.createDelay), ("priority", event.createPriority)):
            if key in options:
                _math(create(), options[key])
        for name, formula in assignments.items():
            _math(event.createEventAssignment(), formula).setVariable(name)
    path.write_text(libsbml.writeSBMLToString(document), "utf-8")
    return path
