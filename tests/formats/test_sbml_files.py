"""SBML files as tools and people write them: what is read all the same, and what is refused."""

from pathlib import Path

import libsbml
import pytest

import jaxtaylor as jt
from jaxtaylor.formats.formulas.expressions import number
from jaxtaylor.formats.sbml.description import describe
from jaxtaylor.formats.sbml.document import load_document

RECEPTOR = Path(__file__).parents[2] / "examples/receptor/model.xml"
TEXT = RECEPTOR.read_text("utf-8")
COMP = 'xmlns:comp="http://www.sbml.org/sbml/level3/version1/comp/version1" comp:required="true" level='
EXTERNAL = """<comp:listOfExternalModelDefinitions>
<comp:externalModelDefinition comp:id="other" comp:source="{}"/>
</comp:listOfExternalModelDefinitions></sbml>"""
SUBMODEL = """<comp:listOfSubmodels><comp:submodel comp:id="part" comp:modelRef="other"/>
</comp:listOfSubmodels></model>"""


def with_submodel(source):
    return (
        TEXT.replace("level=", COMP).replace("</model>", SUBMODEL).replace("</sbml>", EXTERNAL.format(source))
    )


def test_a_submodel_from_a_file_beside_it_is_flattened(tmp_path):
    (tmp_path / "other.xml").write_text(TEXT)
    (tmp_path / "model.xml").write_text(with_submodel("other.xml"))
    assert {"free", "part__free"} <= set(jt.read_sbml(tmp_path / "model.xml").species)


BROKEN = {
    "DOCTYPE": TEXT.replace("<sbml", '<!DOCTYPE sbml [<!ENTITY a "b">]><sbml'),
    r"line \d+: broken XML": TEXT[:900],
    "line 1: broken XML": "",
    "not SBML": "<html/>",
    "nested deeper": TEXT.replace("<ci> k_in </ci>", "<apply><abs/>" * 600 + "<cn>1</cn>" + "</apply>" * 600),
    "more operands": TEXT.replace("<ci> k_in </ci>", "<cn>1</cn>" * 6000),
    "network address": with_submodel("http://models.invalid/other.xml"),
    "hold themselves": with_submodel("model.xml"),
    "package 'fbc'": TEXT.replace(
        "</model>",
        '<listOfObjectives xmlns="http://www.sbml.org/sbml/level3/version1/fbc/version2"/></model>',
    ),
    r"line \d+: invalid SBML": TEXT.replace('value="0.5"', 'value="0,5"'),
}


@pytest.mark.parametrize("message", BROKEN)
def test_a_broken_or_hostile_file_is_refused(tmp_path, message):
    (tmp_path / "model.xml").write_text(BROKEN[message])
    with pytest.raises(jt.FormatError, match=f"model.xml.*{message}"):
        jt.read_sbml(tmp_path / "model.xml")


def test_an_oversized_file_is_refused(tmp_path):
    with (tmp_path / "model.xml").open("wb") as file:
        file.truncate(65 << 20)
    with pytest.raises(jt.FormatError, match="64 MiB"):
        jt.read_sbml(tmp_path / "model.xml")


@pytest.fixture
def meaning(tmp_path):
    def read(text, encoding="utf-8"):
        (path := tmp_path / "model.xml").write_bytes(text.encode(encoding))
        return describe(load_document(path), path)

    return read


@pytest.mark.parametrize(
    ("declared", "encoding"),
    [
        ("UTF-8", "utf-8-sig"),
        ("UTF-16", "utf-16"),
        ("UTF-16", "utf-16-be"),
        ("ISO-8859-1", "latin-1"),
        ("windows-1252", "cp1252"),
    ],
)
def test_any_marked_encoding_is_read(meaning, declared, encoding):
    text = TEXT.replace("UTF-8", declared).replace("A receptor", "µ").replace("\n", "\r\n")
    assert meaning(text, encoding) == meaning(TEXT)


@pytest.mark.parametrize(
    ("declared", "encoding"), [("UTF-8", "cp1252"), ("UTF-8", "utf-16"), ("unheard-of", "utf-8")]
)
def test_a_false_declaration_of_the_encoding_is_named(meaning, declared, encoding):
    with pytest.raises(jt.FormatError, match=r"model.xml, line \d.*declare"):
        meaning(TEXT.replace("UTF-8", declared).replace("A receptor", "µ"), encoding)


def at_level(level, version):
    document = libsbml.readSBMLFromString(TEXT)
    assert document.setLevelAndVersion(level, version, False)
    return libsbml.writeSBMLToString(document)


def package(name, required="false"):
    address = f"http://www.sbml.org/sbml/level3/version1/{name}/version1"
    return f'<sbml xmlns:{name}="{address}" {name}:required="{required}" '


HARMLESS = {
    "a blank line first": {"<?xml": "\n<?xml"},
    "a drawing": {
        "<sbml ": package("layout"),
        "</model>": "<layout:listOfLayouts><layout:blob/></layout:listOfLayouts></model>",
    },
    "groups": {"<sbml ": package("groups", "true"), "</model>": "<groups:listOfGroups a='1'/></model>"},
    "an optional package": {"<sbml ": package("art"), "</model>": "<art:listOfHues/></model>"},
    "notes": {"<listOfSpecies>": "<notes>plain</notes><notes><b/></notes><listOfSpecies>"},
    "annotations": {"<listOfSpecies>": "<annotation><a/><a/><rdf:RDF/></annotation><listOfSpecies>"},
    "labels": {'id="k_on"': 'id="k_on" metaid="1" sboTerm="rate" units="1/s" name="" my:colour="red"'},
    "a stray mark": {"<listOfSpecies>": "<listOfSpecies>>"},
    "attributes of a later level": {
        "<kineticLaw": '<kineticLaw id="law"',
        '"uptake"': '"uptake" compartment="V"',
    },
    "the model's id": {'id="receptor"': 'id="my model"'},
    "units": {"</model>": "<listOfUnitDefinitions><unitDefinition/></listOfUnitDefinitions></model>"},
    "modifiers": {"</reaction>": "<listOfModifiers><modifierSpeciesReference/></listOfModifiers></reaction>"},
    "empty lists": {"<listOfSpecies>": "<listOfEvents/><listOfRules>\n</listOfRules><listOfSpecies>"},
    "flags of reactions": {
        ' reversible="true"': "",
        ' fast="false"': "",
        '"uptake"': '"uptake" fast="false"',
    },
}


@pytest.mark.parametrize("level", [(2, 4), (3, 1), (3, 2)])
@pytest.mark.parametrize("fault", HARMLESS)
def test_a_fault_that_leaves_the_equations_alone_is_passed_over(meaning, level, fault):
    text = clean = at_level(*level)
    for old, new in HARMLESS[fault].items():
        text = text.replace(old, new)
    assert text != clean and meaning(text) == meaning(clean)


def test_lists_may_come_in_any_order(meaning):
    text = at_level(2, 4)
    species = text[text.index("<listOfSpecies>") : text.index("<listOfParameters>")]
    assert meaning(text.replace(species, "").replace("</model>", species + "</model>")) == meaning(text)


def starting_at(content):
    math = f'<math xmlns="http://www.w3.org/1998/Math/MathML">{content}</math>'
    assignment = f'<initialAssignment symbol="ligand">{math}</initialAssignment>'
    return TEXT.replace(
        "</model>", f"<listOfInitialAssignments>{assignment}</listOfInitialAssignments></model>"
    )


@pytest.mark.parametrize(
    ("content", "value"),
    [
        ("<cn> -.5E+1 </cn>", -5),
        ('<cn type="integer">1e3</cn>', 1000),
        ('<cn type="integer">6000000000</cn>', 6e9),
        ('<cn type="e-notation">1.1 <sep/> -23</cn>', 1.1e-23),
        ('<cn type="rational">-1<sep/>3</cn>', -1 / 3),
        ("<apply><log/><logbase><cn>2</cn></logbase><cn>4</cn></apply>", 2),
        ("<semantics><cn>2</cn><annotation>two</annotation></semantics>", 2),
    ],
)
def test_a_number_is_read_whole(meaning, content, value):
    assert meaning(starting_at(content)).initial_assignments["ligand"] is number(value)


def test_the_file_of_a_submodel_is_read_as_carefully(meaning, tmp_path):
    text = starting_at('<cn type="integer">1e3</cn>').replace("UTF-8", "windows-1252")
    (tmp_path / "µ part.xml").write_text(text.replace("A receptor", "µ"), "cp1252")
    assert meaning(with_submodel("µ part.xml")).initial_assignments["part__ligand"] is number(1000)


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ("<cn>0,5</cn>", "'0,5' is not a number. Use a decimal point"),
        ("<cn>1/2</cn>", "'1/2' is not a number"),
        ("<cn>1 000</cn>", "not a number"),
        ("<cn>1<sep/>2</cn>", "not a number of the type 'real'"),
        ("<cn>1e999</cn>", "too large"),
        ('<cn type="integer">1.5</cn>', "not a whole number"),
        ('<cn type="integer" base="16">10</cn>', "base '16'"),
        ('<cn type="e-notation">1<sep/>2.5</cn>', "not a whole number"),
        ('<cn type="e-notation">1,5<sep/>2</cn>', "not a number"),
        ('<cn type="rational">1<sep/>0</cn>', "type 'rational'"),
        ('<cn type="rational">1<sep/>2<sep/>3</cn>', "holds 'sep, sep'"),
        ("<apply><plus/><cn>1</cn> 2 </apply>", "the text '2'"),
        ("<apply><plus><cn>1</cn></plus><cn>2</cn></apply>", "<plus>"),
        ("<apply><plus/><cn>1</cn><times/><cn>2</cn></apply>", "<apply>"),
        ("<apply><root/><cn>8</cn><degree><cn>3</cn></degree></apply>", "<apply>"),
        ("<apply><root/><degree><cn>3</cn><cn>2</cn></degree><cn>8</cn></apply>", "<degree>"),
        ("<piecewise><cn>2</cn></piecewise>", "<piecewise>"),
    ],
)
def test_malformed_mathml_is_not_cut_short(meaning, content, cause):
    with pytest.raises(jt.FormatError, match=f"model.xml, line 87: .*{cause}"):
        meaning(starting_at(content))


@pytest.mark.parametrize(
    ("level", "old", "new", "cause"),
    [
        ((3, 2), "<kineticLaw>", "<kineticLaw>k_on * free", "the text"),
        ((3, 2), "<kineticLaw>", "<kineticLaw/><kineticLaw>", "more than one <kineticLaw>"),
        ((3, 2), 'value="0.5"', 'value="0x10"', "not a number"),
        ((3, 2), 'initialConcentration="1"', 'initialConcentration="1" initialAmount="2"', "both"),
        ((3, 2), "<listOfSpecies>", '<listOfSpecies><x:specis xmlns:x="x"/>', "invalid SBML"),
        ((2, 4), 'species="free"', 'species="free" stoichiometry=""', "not a number"),
        ((2, 4), 'species="free"', 'species="free" stochiometry="2"', "stochiometry"),
        ((1, 2), "k_in * bound", "1e5.5 * bound", "'1e5.5' is not a number"),
        ((1, 2), "k_in * bound", "0,5 * bound", "not a formula"),
    ],
)
def test_no_part_of_a_model_is_skipped(meaning, level, old, new, cause):
    with pytest.raises(jt.FormatError, match=f"model.xml, line.*{cause}"):
        meaning(at_level(*level).replace(old, new, 1))


def test_a_formula_of_level_1_keeps_its_numbers(meaning):
    text = at_level(1, 2).replace("V * k_in * bound", "100000000000000000000 * 2.5e-1")
    assert meaning(text).reactions["uptake"] is number(2.5e19)
