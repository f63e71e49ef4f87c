"""The files of a PEtab problem: its YAML, its model and the rows of its tables."""

import re
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from jaxtaylor.formats.sbml.document import load_document
from jaxtaylor.formats.spreadsheets import Columns, read_table
from jaxtaylor.formats.tables import Row
from jaxtaylor.formats.text import FormatError, local_path, optional_module, quoted, read_text, suggestion

MAX_YAML_BYTES, MAX_YAML_NESTING = 1 << 20, 20

_BOUNDS = ("lowerBound", "upperBound", "nominalValue")
_V1_PRIORS = [f"{role}Prior{x}" for role in ("objective", "initialization") for x in ("Type", "Parameters")]
_V2_PRIORS = ("priorDistribution", "priorParameters")
_OBSERVABLE = ("observableId", "observableFormula", "noiseFormula")
_PLACEHOLDERS = ("observablePlaceholders", "noisePlaceholders")
_OVERRIDES = ("observableParameters", "noiseParameters")
_NOISE = ("observableTransformation", "noiseDistribution")
# For each kind of table and each version.
_COLUMNS = {
    ("parameter", 1): Columns(
        ("parameterId", "parameterScale", "estimate"), (*_BOUNDS, *_V1_PRIORS), ["parameterName"], _V2_PRIORS
    ),
    ("parameter", 2): Columns(
        ("parameterId", "estimate"), (*_BOUNDS, *_V2_PRIORS, "parameterScale"), ["parameterName"], _V1_PRIORS
    ),
    ("observable", 1): Columns(_OBSERVABLE, _NOISE, ["observableName"], _PLACEHOLDERS),
    ("observable", 2): Columns(
        _OBSERVABLE, ("noiseDistribution", *_PLACEHOLDERS), ["observableName"], ["observableTransformation"]
    ),
    ("measurement", 1): Columns(
        ("observableId", "simulationConditionId", "time", "measurement"),
        ("preequilibrationConditionId", *_OVERRIDES),
        foreign=_NOISE,
    ),
    ("measurement", 2): Columns(
        ("observableId", "experimentId", "time", "measurement"),
        _OVERRIDES,
        ["modelId"],
        ("simulationConditionId", "preequilibrationConditionId", *_NOISE),
    ),
    ("condition", 1): Columns(["conditionId"], labels=["conditionName"], others_are_data=True),
    ("condition", 2): Columns(("conditionId", "targetId", "targetValue")),
    ("experiment", 2): Columns(
        ("experimentId", "time", "conditionId"), foreign=["preequilibrationConditionId"]
    ),
    ("mapping", 1): Columns(("petabEntityId", "modelEntityId")),
    ("mapping", 2): Columns(["petabEntityId"], ["modelEntityId"], ["name"]),
}
# The keys of version 1 that version 2 has renamed. Either name has only one meaning.
_RENAMED = {"parameter_file": "parameter_files", "sbml_files": "model_files"}
_KEYS = {
    *(f"{kind}_files" for kind, _ in _COLUMNS),
    *("format_version", "id", "extensions", "problems", "model_files", "visualization_files", *_RENAMED),
}
_FILE_NAME = re.compile(r"\.(tsv|csv|tab|txt|xml|sbml|xlsx?)('|$)", re.IGNORECASE)


@dataclass
class PetabFiles:
    path: Path
    version: int
    model_path: Path
    document: Any  # of libsbml
    tables: dict[str, list[Row]]

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"document": optional_module("libsbml").writeSBMLToString(self.document)}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state, document=optional_module("libsbml").readSBMLFromString(state["document"]))


def read_files(path: Path) -> PetabFiles:
    config = _read_yaml(path)
    version = re.fullmatch(r"([12])(\.\d+)*", str(config.get("format_version")))
    if version is None:
        raise FormatError(
            f"{path}: format_version must be 1 or 2.0.0, not {quoted(config.get('format_version'))}."
        )
    number = int(version[1])
    config = _entries(path, config)
    if number == 1 and config.get("experiment_files"):
        raise FormatError(f"{path}: experiment_files is not part of PEtab 1. Set format_version to 2.0.0.")
    extensions = config.get("extensions") or {}
    for name, extension in extensions.items() if isinstance(extensions, dict) else [(extensions, None)]:
        if not isinstance(extension, dict) or extension.get("required", True):
            raise FormatError(f"{path}: the PEtab extension {quoted(name)} is not supported.")
        for key in sorted(extension.keys() & (_KEYS - {"id"})):
            _refuse_lost_entry(path, key, extension[key])

    tables: dict[str, list[Row]] = {kind: [] for kind, _ in _COLUMNS}
    for (kind, of_version), columns in _COLUMNS.items():
        if of_version == number:
            for file in _paths(path, config.get(f"{kind}_files"), f"{kind}_files"):
                tables[kind] += read_table(file, columns)
    for kind in ("observable", "measurement"):
        if not tables[kind]:
            raise FormatError(f"{path}: {kind}_files names no table that has a row.")
    model = _model_path(path, config.get("model_files"), tables["measurement"])
    return PetabFiles(path, number, model, load_document(model), tables)


def _entries(path: Path, config: dict[str, Any]) -> dict[str, Any]:
    """The keys at the top and those under `problems` together, by their names in version 2."""
    problems = config.get("problems", [{}])
    if not (isinstance(problems, list) and len(problems) == 1 and isinstance(problems[0], dict)):
        raise FormatError(f"{path}: `problems` must list exactly one problem; several are not supported.")
    entries: dict[str, Any] = {}
    for key, value in [*config.items(), *problems[0].items()]:
        if key not in _KEYS:
            _refuse_lost_entry(path, key, value, suggestion(key, _KEYS))
        elif value and entries.setdefault(name := _RENAMED.get(key, key), value) != value:
            raise FormatError(f"{path}: the key {quoted(key)} gives {name} a second time. Keep one of them.")
    return entries


def _refuse_lost_entry(path: Path, key: object, value: object, hint: str = "") -> None:
    """A key that PEtab lacks may hold a note, but not files."""
    if hint or "file" in str(key).lower() or _FILE_NAME.search(str(value)):
        raise FormatError(f"{path}: the key {quoted(key)} is not PEtab's, or is in the wrong place.{hint}")


def _read_yaml(path: Path) -> dict[str, Any]:
    yaml, text, depth = optional_module("yaml"), read_text(path, MAX_YAML_BYTES), 0
    text = text.replace("\u00a0", " ")  # as pasted from a web page
    try:
        for event in yaml.parse(text, yaml.SafeLoader):
            depth += isinstance(event, yaml.CollectionStartEvent) - isinstance(event, yaml.CollectionEndEvent)
            where = f"{path}, line {event.start_mark.line + 1}"
            if depth > MAX_YAML_NESTING:
                raise FormatError(f"{where}: entries are nested deeper than the limit of {MAX_YAML_NESTING}.")
            if isinstance(event, yaml.AliasEvent):
                raise FormatError(f"{where}: a YAML alias, which could expand without limit, is not allowed.")
        _refuse_repeated_keys(path, yaml.compose(text, yaml.SafeLoader))
        config = yaml.safe_load(text)
    except FormatError:
        raise
    except (yaml.YAMLError, ValueError) as error:
        mark = getattr(error, "problem_mark", None)
        cause = quoted(getattr(error, "problem", None) or error, 200)
        raise FormatError(
            f"{path}{f', line {mark.line + 1}' if mark else ''}: broken YAML: {cause}."
        ) from None
    if not isinstance(config, dict) or "format_version" not in config:
        raise FormatError(f"{path}: this is not the YAML file of a PEtab problem; it has no format_version.")
    return config


def _refuse_repeated_keys(path: Path, node: Any) -> None:
    """YAML would keep only the last."""
    seen = set()
    for item in node.value if node is not None and isinstance(node.value, list) else ():
        key, value = item if isinstance(item, tuple) else (None, item)
        if key is not None and str(key.value) in seen:
            raise FormatError(
                f"{path}, line {key.start_mark.line + 1}: the key {quoted(key.value)} appears twice."
            )
        seen.add(key and str(key.value))
        _refuse_repeated_keys(path, value)


def _paths(path: Path, names: Any, key: str) -> list[Path]:
    names = [names] if isinstance(names, str) else names or []
    if not (isinstance(names, list) and all(isinstance(name, str) for name in names)):
        raise FormatError(f"{path}: {key} must be a list of file names.")
    files = [local_path(name, path) for name in names]
    for i, file in enumerate(files):
        if not file.exists():
            raise FormatError(f"{path}: {key} names {quoted(names[i])}, which does not exist.")
        if any(map(file.samefile, files[:i])):
            raise FormatError(f"{path}: {key} names {quoted(names[i])} twice.")
    return files


def _model_path(path: Path, models: Any, measurements: list[Row]) -> Path:
    if isinstance(models, dict):
        for name, model in models.items():
            if not isinstance(model, dict):
                raise FormatError(
                    f"{path}: {quoted(name)} under model_files needs a location and a language."
                )
            if str(model.get("language") or "sbml").lower() != "sbml":
                raise FormatError(
                    f"{path}: the model language {quoted(model.get('language'))} is not supported."
                )
            for key in model.keys() - {"language", "location"}:
                _refuse_lost_entry(path, key, model[key])
        for row in measurements:
            if row.text("modelId") not in ("", *map(str, models)):
                raise row.error(f"{quoted(row.text('modelId'))} is not a model of {path.name}.", "modelId")
        models = [model.get("location") for model in models.values()]
    files = _paths(path, models, "the entry for the model")
    if len(files) != 1:
        raise FormatError(
            f"{path}: it names {len(files)} models. Exactly one is needed; several are not supported."
        )
    return files[0]
