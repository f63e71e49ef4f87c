"""An SBML file as one flat libsbml model of level 2 or 3, checked before libsbml sees it."""

import re
from pathlib import Path
from typing import Any
from xml.parsers import expat

from jaxtaylor.formats.text import FormatError, local_path, optional_module, quoted, read_text

# libsbml recurses over nested elements, and over the operands of one sum, until its stack overflows.
MAX_NESTING, MAX_OPERANDS = 500, 5000
MAX_ELEMENTS = 2_000_000
# Submodels that each hold several of the next multiply.
MAX_SUBMODELS, MAX_SUBMODEL_DEPTH = 2000, 20

# These say nothing about the equations, or are handled here.
_HARMLESS_PACKAGES = {"comp", "groups", "layout", "render", "l3v2extendedmath", "req"}
_PACKAGE = re.compile(r"http://www\.sbml\.org/sbml/level3/version\d+/(\w+)/version\d+")


def load_document(path: Path) -> Any:
    libsbml = optional_module("libsbml")
    document = _parse(path)
    if document.getLevel() == 1 and not document.setLevelAndVersion(2, 4, False):
        _raise_first_error(document, path)
        raise FormatError(f"{path}: this model of level 1 cannot be converted to level 2.")
    if document.getPlugin("comp") is not None:
        _count_submodels(path, document, None, 0, {path.resolve(): document}, {})
        document.setLocationURI("file:" + str(path.resolve()))
        options = libsbml.ConversionProperties()
        options.addOption("flatten comp", True)
        options.addOption("performValidation", False)
        if document.convert(options) != libsbml.LIBSBML_OPERATION_SUCCESS:
            _raise_first_error(document, path)
            raise FormatError(f"{path}: the submodels cannot be flattened.")
    if document.getModel() is None:
        raise FormatError(f"{path}: the file holds no model.")
    return document


def _parse(path: Path) -> Any:
    text = read_text(path)
    # The text is decoded now, so its declaration no longer holds. Lines keep their numbers.
    opening = re.match(r"\s*(<\?xml\s[^>]*\?>)?", text)
    assert opening is not None
    text = '<?xml version="1.0" encoding="UTF-8"?>' + "\n" * opening[0].count("\n") + text[opening.end() :]
    _check_xml(text, path)
    document = optional_module("libsbml").readSBMLFromString(text)
    _raise_first_error(document, path)
    return document


def _check_xml(text: str, path: Path) -> None:
    parser = expat.ParserCreate(namespace_separator=" ")
    children, names, count = [0], [""], 0

    def refuse(cause: str) -> None:
        raise FormatError(f"{path}, line {parser.CurrentLineNumber}: {cause}")

    def start(name: str, attributes: dict[str, str]) -> None:
        nonlocal count
        namespace, _, tag = name.rpartition(" ")
        count += 1
        children[-1] += 1
        if count == 1 and tag != "sbml":
            refuse(f"this is not SBML: its root element is {quoted(tag)}.")
        if len(children) > MAX_NESTING:
            refuse(f"elements are nested deeper than the limit of {MAX_NESTING}.")
        if names[-1] in ("apply", "piecewise") and children[-1] > MAX_OPERANDS:
            refuse(f"an operation has more operands than the limit of {MAX_OPERANDS}.")
        if count > MAX_ELEMENTS:
            refuse(f"the file has more elements than the limit of {MAX_ELEMENTS:,}.")
        package = _PACKAGE.match(namespace)
        if package and package[1] not in _HARMLESS_PACKAGES and "annotation" not in names:
            refuse(f"the SBML package {quoted(package[1])} is not supported.")
        children.append(0)
        names.append(tag)

    def end(name: str) -> None:
        children.pop()
        names.pop()

    parser.StartElementHandler, parser.EndElementHandler = start, end
    parser.StartDoctypeDeclHandler = lambda *_: refuse(
        "a DOCTYPE, which could define entities, is not allowed in SBML. Remove it."
    )
    try:
        parser.Parse(text, True)
    except expat.ExpatError as error:
        raise FormatError(
            f"{path}, line {error.lineno}: broken XML: {expat.ErrorString(error.code)}."
        ) from None


def _raise_first_error(document: Any, path: Path) -> None:
    for error in map(document.getError, range(document.getNumErrors())):
        if error.isError() or error.isFatal():
            # The message states the rule, cites the specification, and then says what broke it.
            detail = error.getMessage().strip().split("\n")[-1].strip()
            detail = "" if detail.startswith("Reference:") else quoted(detail, 300)[1:-1]
            raise FormatError(
                f"{path}, line {error.getLine()}: invalid SBML. {error.getShortMessage()}. {detail}"
            )


def _count_submodels(
    path: Path, document: Any, name: str | None, depth: int, opened: dict[Path, Any], counted: dict[Any, int]
) -> int:
    """How many models this one holds when flattened. Each file that libsbml will open is checked too."""
    if depth > MAX_SUBMODEL_DEPTH:
        raise FormatError(
            f"{path}: submodels hold themselves, or nest deeper than the limit of {MAX_SUBMODEL_DEPTH}."
        )
    key, plugin = (path.resolve(), name), document.getPlugin("comp")
    if key in counted or plugin is None:
        return counted.get(key, 1)
    sources = {
        x.getId(): (local_path(x.getSource(), path), x) for x in plugin.getListOfExternalModelDefinitions()
    }
    for source, _ in sources.values():
        if source.resolve() not in opened:
            opened[source.resolve()] = _parse(source)
    if name in sources:
        source, external = sources[name]
        inner = external.getModelRef() or None
        return _count_submodels(source, opened[source.resolve()], inner, depth + 1, opened, counted)
    model = (name and plugin.getModelDefinition(name)) or document.getModel()
    parts = [] if model is None else model.getPlugin("comp").getListOfSubmodels()
    counted[key] = 1 + sum(
        _count_submodels(path, document, x.getModelRef(), depth + 1, opened, counted) for x in parts
    )
    if counted[key] > MAX_SUBMODELS:
        raise FormatError(f"{path}: the model has more submodels than the limit of {MAX_SUBMODELS}.")
    return counted[key]
