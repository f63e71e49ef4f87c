"""An SBML file as one flat libsbml model of level 2 or 3."""

from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

from jaxtaylor.formats.sbml.markup import copy_name, read_markup
from jaxtaylor.formats.text import FormatError, optional_module, quoted

# Submodels that each hold several of the next multiply.
MAX_SUBMODELS, MAX_SUBMODEL_DEPTH = 2000, 20

# libsbml's errors that leave the equations as they are.
_HARMLESS_ERRORS = {
    *(10309, 10310),  # the spelling of an id
    *(20202, 21002, 21102, 21122, 21205),  # the order of elements
    *(20203, 21103, 21123, 21203),  # an empty list
    *range(10400, 10500),  # annotations
    *range(99400, 99500),  # their RDF
    *range(20400, 20500),  # units
}


def load_document(path: Path) -> Any:
    document = _Source(path, is_part=False).flattened()
    if document.getLevel() == 1 and not document.setLevelAndVersion(2, 4, False):
        _raise_first_error(document, path)
        raise FormatError(f"{path}: this model of level 1 cannot be converted to level 2.")
    if document.getModel() is None:
        raise FormatError(f"{path}: the file holds no model.")
    return document


class _Source:
    """One file, and the files that it takes submodels from."""

    def __init__(self, path: Path, is_part: bool) -> None:
        self.path = path
        self.text, self.sources = read_markup(path, is_part)
        self.document = optional_module("libsbml").readSBMLFromString(self.text)
        _raise_first_error(self.document, path)
        self._counted: dict[str | None, int] = {}

    def flattened(self) -> Any:
        libsbml, document = optional_module("libsbml"), self.document
        if document.getPlugin("comp") is None:
            return document
        opened = {copy_name(self.path): self}
        self._count_submodels(None, 0, opened)
        options = libsbml.ConversionProperties()
        options.addOption("flatten comp", True)
        options.addOption("performValidation", False)
        # libsbml opens the other files itself, so it is given checked copies.
        with TemporaryDirectory() as folder:
            for name, source in opened.items():
                Path(folder, name).write_text(source.text, "utf-8")
            document.setLocationURI(f"file:{Path(folder, copy_name(self.path))}")
            if document.convert(options) != libsbml.LIBSBML_OPERATION_SUCCESS:
                _raise_first_error(document, self.path)
                raise FormatError(f"{self.path}: the submodels cannot be flattened.")
        return document

    def _count_submodels(self, name: str | None, depth: int, opened: dict[str, "_Source"]) -> int:
        """How many models this one holds when flattened. Each file that libsbml will need is opened."""
        if depth > MAX_SUBMODEL_DEPTH:
            raise FormatError(
                f"{self.path}: submodels hold themselves, "
                f"or nest deeper than the limit of {MAX_SUBMODEL_DEPTH}."
            )
        plugin = self.document.getPlugin("comp")
        if name in self._counted or plugin is None:
            return self._counted.get(name, 1)
        for copy, path in self.sources.items():
            if copy not in opened:
                opened[copy] = _Source(path, is_part=True)
        if name and (external := plugin.getExternalModelDefinition(name)):
            inner = external.getModelRef() or None
            return opened[external.getSource()]._count_submodels(inner, depth + 1, opened)
        model = (name and plugin.getModelDefinition(name)) or self.document.getModel()
        parts = [] if model is None else model.getPlugin("comp").getListOfSubmodels()
        count = 1 + sum(self._count_submodels(x.getModelRef(), depth + 1, opened) for x in parts)
        if count > MAX_SUBMODELS:
            raise FormatError(f"{self.path}: the model has more submodels than the limit of {MAX_SUBMODELS}.")
        self._counted[name] = count
        return count


def _raise_first_error(document: Any, path: Path) -> None:
    for error in map(document.getError, range(document.getNumErrors())):
        if (error.isError() or error.isFatal()) and error.getErrorId() not in _HARMLESS_ERRORS:
            # The message states the rule, cites the specification, and then says what broke it.
            detail = error.getMessage().strip().split("\n")[-1].strip()
            detail = "" if detail.startswith("Reference:") else quoted(detail, 300)[1:-1]
            raise FormatError(
                f"{path}, line {error.getLine()}: invalid SBML. {error.getShortMessage()}. {detail}"
            )
