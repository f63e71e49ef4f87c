"""The XML of an SBML file, checked and cut down to what bears on the equations, before libsbml sees it.

libsbml refuses a model for a fault in its drawings or notes, and skips other faults without a word.
"""

import hashlib
import re
from dataclasses import dataclass, field
from pathlib import Path
from xml.parsers import expat
from xml.sax.saxutils import escape, quoteattr

from jaxtaylor.formats.sbml import syntax
from jaxtaylor.formats.text import FormatError, local_path, quoted, read_bytes

# libsbml recurses over nested elements, and over the operands of one sum, until its stack overflows.
MAX_NESTING, MAX_OPERANDS = 500, 5000
MAX_ELEMENTS = 2_000_000

_MATHML = "http://www.w3.org/1998/Math/MathML"
_CORE = re.compile(r"|http://www\.sbml\.org/sbml/level\d(/version\d+(/core)?)?")
_PACKAGE = re.compile(r"http://www\.sbml\.org/sbml/level3/version\d+/(\w+)/version\d+")
_READ_PACKAGES = {"comp", "l3v2extendedmath"}
# The draws of `distrib` are in formulas, where libsbml refuses them. Its elements only describe.
_DESCRIBING_PACKAGES = {"distrib", "groups", "layout", "render", "req"}

_DESCRIBING = re.compile(r"notes|annotation(-xml)?|message|listOf(Layouts|Groups|\w*RenderInformation|Units)")
# These have no effect either, but a model that is made of submodels may refer to them.
_REFERABLE = re.compile(r"listOf(UnitDefinitions|Modifiers|CompartmentTypes|SpeciesTypes)")
_DESCRIBING_ATTRIBUTE = re.compile(
    r"units|(?!hasOnly)\w+Units|sboTerm|charge|outside|(compartment|species)Type|reversible|md5|class|style"
)
# The elements whose ids a formula or a message uses.
_NAMED = {
    *("model", "functionDefinition", "compartment", "species", "parameter", "localParameter"),
    *("reaction", "speciesReference", "event"),
}
# An element with such a name is SBML's, even if its namespace is misspelt.
_STRUCTURE = re.compile(r"listOf\w+|model|math|kineticLaw|stoichiometryMath|trigger|delay|priority")


def copy_name(path: Path) -> str:
    """The name by which the markup refers to a file of submodels."""
    return hashlib.sha256(bytes(path.resolve())).hexdigest() + ".xml"


def read_markup(path: Path, is_part: bool) -> tuple[str, dict[str, Path]]:
    """The text, with each element on its own line number, and the files that it refers to by `copy_name`."""
    return _Markup(path, is_part).read()


@dataclass
class _Element:
    tag: str
    namespaces: dict[str, str]
    attributes: dict[str, str] = field(default_factory=dict)
    written: str = ""  # its name in the output; none if it is left out
    is_math: bool = False
    is_annotation: bool = False
    children: list[str] = field(default_factory=list)
    text: list[str] = field(default_factory=list)


class _Markup:
    def __init__(self, path: Path, is_part: bool) -> None:
        self._path, self._has_parts = path, is_part
        # Prefixes are looked up here, since expat would stop at an undeclared one in an annotation.
        self._parser = expat.ParserCreate()
        self._open = [_Element("", {})]
        self._output = ['<?xml version="1.0" encoding="UTF-8"?>']
        self._sources: dict[str, Path] = {}
        self._optional_packages: set[str] = set()
        self._level = ("", "")
        self._count = self._skipped_lines = 0
        self._output_line = 1

    def read(self) -> tuple[str, dict[str, Path]]:
        parser, data = self._parser, read_bytes(self._path)
        parser.StartElementHandler, parser.EndElementHandler = self._start, self._end
        parser.CharacterDataHandler = lambda text: self._open[-1].text.append(text)
        parser.StartDoctypeDeclHandler = self._doctype
        body = data.lstrip()
        self._skipped_lines = data.count(b"\n", 0, len(data) - len(body))
        try:
            parser.Parse(body, True)
        except expat.ExpatError as error:
            cause = f"broken XML: {expat.ErrorString(error.code)}."
            if "encoding" in cause or "invalid token" in cause:
                cause += " Is the file saved in the encoding that its first line declares?"
        except FormatError:
            raise
        except (ValueError, LookupError) as error:
            # Before the first element, only the encoding can be at fault.
            cause = str(error) if self._count else f"{error}. Save it as UTF-8, and declare that."
        else:
            return "".join(self._output), self._sources
        raise self._error(cause)

    def _line(self) -> int:
        return self._parser.CurrentLineNumber + self._skipped_lines

    def _error(self, cause: str) -> FormatError:
        return FormatError(f"{self._path}, line {self._line()}: {cause}")

    def _doctype(self, *_: object) -> None:
        raise self._error("a DOCTYPE, which could define entities, is not allowed in SBML. Remove it.")

    def _start(self, name: str, given: dict[str, str]) -> None:
        parent, (prefix, _, tag) = self._open[-1], name.rpartition(":")
        self._count += 1
        if len(self._open) > MAX_NESTING:
            raise ValueError(f"elements are nested deeper than the limit of {MAX_NESTING}.")
        if self._count > MAX_ELEMENTS:
            raise ValueError(f"the file has more elements than the limit of {MAX_ELEMENTS:,}.")
        declared = {key[6:]: given.pop(key) for key in list(given) if key.partition(":")[0] == "xmlns"}
        element = _Element(tag, parent.namespaces | declared if declared else parent.namespaces)
        self._open.append(element)
        namespace = element.namespaces.get(prefix, prefix)
        if self._count == 1:
            self._start_root(element, namespace, given)
        elif not parent.written:
            return
        elif parent.is_annotation or (parent.tag, tag) == ("functionDefinition", "annotation"):
            # An annotation can say that a function is a derivative, or a random draw.
            element.written, element.is_annotation = tag, True
            element.attributes = {key: value for key, value in given.items() if ":" not in key}
            element.attributes |= {"xmlns": namespace} if parent.is_annotation else {}
        elif self._bears_on_equations(parent, tag, namespace):
            element.written = f"comp:{tag}" if _package(namespace) == "comp" else tag
            element.is_math = parent.is_math or tag == "math"
            element.attributes = self._attributes(element, given)
            parent.children.append(tag)
            parent.text += "\0" * (tag == "sep")
            if parent.is_math and len(parent.children) > MAX_OPERANDS:
                raise ValueError(f"an operation has more operands than the limit of {MAX_OPERANDS}.")
        if element.written and tag != "sep":
            attributes = {} if tag == "cn" else element.attributes
            written = "".join(f" {key}={quoteattr(value)}" for key, value in attributes.items())
            self._output.append("\n" * (self._line() - self._output_line) + f"<{element.written}{written}>")
            self._output_line = self._line()

    def _start_root(self, root: _Element, namespace: str, given: dict[str, str]) -> None:
        if root.tag != "sbml":
            raise ValueError(f"this is not SBML: its root element is {quoted(root.tag)}.")
        self._level = given.get("level", ""), given.get("version", "")
        packages: dict[str, str] = {}
        for prefix, address in root.namespaces.items():
            required, package = given.pop(f"{prefix}:required", None), _package(address)
            if package in _READ_PACKAGES and self._level[0] == "3":
                packages |= {f"xmlns:{package}": address, f"{package}:required": "true"}
            elif required == "false":
                self._optional_packages.add(package)
        self._has_parts |= "xmlns:comp" in packages
        root.written, root.attributes = (
            "sbml",
            {"xmlns": namespace} | self._attributes(root, given) | packages,
        )

    def _is_read(self, package: str) -> bool:
        if package and package not in _READ_PACKAGES | _DESCRIBING_PACKAGES | self._optional_packages:
            raise ValueError(f"the SBML package {quoted(package)} is not supported.")
        return package in _READ_PACKAGES

    def _bears_on_equations(self, parent: _Element, tag: str, namespace: str) -> bool:
        if package := _package(namespace):
            # A model of flux balance calls its package optional, but has no rates without it.
            if package == "fbc":
                raise ValueError("the SBML package 'fbc' is not supported.")
            return self._is_read(package)
        if _DESCRIBING.fullmatch(tag) or (_REFERABLE.fullmatch(tag) and not self._has_parts):
            return False
        is_member = parent.is_math or parent.tag.startswith("listOf")
        return is_member or bool(
            _CORE.fullmatch(namespace) or namespace == _MATHML or _STRUCTURE.fullmatch(tag)
        )

    def _only_describes(self, tag: str, attribute: str) -> bool:
        if attribute == "name":
            return self._level[0] != "1"  # where it is the id
        if attribute == "metaid" or (attribute == "id" and tag not in _NAMED):
            return not self._has_parts
        return bool(_DESCRIBING_ATTRIBUTE.fullmatch(attribute)) or (tag, attribute) == (
            "reaction",
            "compartment",
        )

    def _attributes(self, element: _Element, given: dict[str, str]) -> dict[str, str]:
        kept = {"xmlns": _MATHML} if element.tag == "math" else {}
        for key, value in given.items():
            prefix, _, name = key.rpartition(":")
            namespace = element.namespaces.get(prefix, prefix) if prefix else ""
            if self._is_read(package := _package(namespace)):
                key = f"{package}:{name}"
            elif _CORE.fullmatch(namespace):
                key = name
            else:
                continue
            if self._only_describes(element.tag, name):
                continue
            if name == "source" and element.tag == "externalModelDefinition":
                source = local_path(value, self._path)
                self._sources[value := copy_name(source)] = source
            if value := syntax.attribute(name, value):
                kept[key] = value
        if {"initialAmount", "initialConcentration"} <= kept.keys():
            raise ValueError("a species cannot have both an initialAmount and an initialConcentration.")
        if element.tag == "reaction":
            # Level 3 demands these, though only a reaction that is fast differs by them.
            kept["reversible"] = "true"
            if kept.get("fast", "false") == "false":
                kept.pop("fast", None)
                kept |= {"fast": "false"} if self._level == ("3", "1") else {}
        return kept

    def _end(self, name: str) -> None:
        element = self._open.pop()
        if not element.written:
            return
        text = "".join(element.text).strip()
        if not element.is_annotation:
            (syntax.check_math if element.is_math else syntax.check_parts)(element.tag, element.children)
            if element.tag == "cn":
                text = syntax.number(text.split("\0"), element.attributes)
            elif element.tag not in ("ci", "csymbol") and re.search(
                r"\S" if element.is_math else r"\w", text
            ):
                raise ValueError(f"the text {quoted(text)} in <{element.tag}> has no meaning in SBML.")
        if element.tag.startswith("listOf") and not (element.children or element.is_annotation):
            # Levels before 3.2 forbid an empty list. Its line ends stay.
            self._output[-1] = self._output[-1].partition("<")[0]
        elif element.tag != "sep":
            # libsbml needs some text in a <csymbol>, if only a space.
            self._output.append(f"{escape(' '.join(text.split()))} </{element.written}>")


def _package(namespace: str) -> str:
    return found[1] if (found := _PACKAGE.match(namespace)) else ""
