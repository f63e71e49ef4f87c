"""The files of a PEtab problem: its YAML, its model and the rows of its tables."""

import re
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from jaxtaylor.formats.sbml.document import load_document
from jaxtaylor.formats.tables import Row, read_table
from jaxtaylor.formats.text import FormatError, local_path, optional_module, quoted, read_text, suggestion

MAX_YAML_BYTES, MAX_YAML_NESTING = 1 << 20, 20

# The required and the optional columns of each kind of table, in each version.
_BOUNDS = "lowerBound upperBound nominalValue parameterName"
_OVERRIDES = "observableParameters noiseParameters"
_OBSERVABLE = "observableId observableFormula noiseFormula"
_COLUMNS = {
    ("parameter", 1): (
        "parameterId parameterScale estimate",
        f"{_BOUNDS} objectivePriorType objectivePriorParameters "
        "initializationPriorType initializationPriorParameters",
    ),
    ("parameter", 2): ("parameterId estimate", f"{_BOUNDS} priorDistribution priorParameters"),
    ("observable", 1): (_OBSERVABLE, "observableName observableTransformation noiseDistribution"),
    ("observable", 2): (
        _OBSERVABLE,
        "observableName noiseDistribution observablePlaceholders noisePlaceholders",
    ),
    ("measurement", 1): (
        "observableId simulationConditionId time measurement",
        f"preequilibrationConditionId {_OVERRIDES}",
    ),
    ("measurement", 2): ("observableId time measurement", f"experimentId modelId {_OVERRIDES}"),
    ("condition", 1): ("conditionId", "conditionName"),
    ("condition", 2): ("conditionId targetId targetValue", ""),
    ("experiment", 2): ("experimentId time conditionId", ""),
    ("mapping", 1): ("petabEntityId modelEntityId", ""),
    ("mapping", 2): ("petabEntityId", "modelEntityId name"),
}
# Columns of the other version, which would be ignored although they change the likelihood.
_FOREIGN = {
    ("parameter", 1): "priorDistribution",
    ("parameter", 2): "objectivePriorType",
    ("observable", 2): "observableTransformation",
    ("measurement", 2): "simulationConditionId preequilibrationConditionId",
}
_KEYS = {
    *(f"{kind}_files" for kind, _ in _COLUMNS),
    *("format_version", "id", "extensions", "problems", "parameter_file", "sbml_files", "model_files"),
    "visualization_files",
}


@dataclass
class PetabFiles:
    path: Path
    version: int
    model_path: Path
    document: Any  # of libsbml
    tables: dict[str, list[Row]]


def read_files(path: Path) -> PetabFiles:
    config = _read_yaml(path)
    version = re.fullmatch(r"([12])(\.\d+)*", str(config.get("format_version")))
    if version is None:
        raise FormatError(
            f"{path}: format_version must be 1 or 2.0.0, not {quoted(config.get('format_version'))}."
        )
    number = int(version[1])
    if number == 1:
        problems = config.get("problems")
        if not (isinstance(problems, list) and len(problems) == 1 and isinstance(problems[0], dict)):
            raise FormatError(f"{path}: `problems` must list exactly one problem; several are not supported.")
        config = config | problems[0] | {"parameter_files": config.get("parameter_file")}
    for key in config.keys() - _KEYS:
        if hint := suggestion(key, _KEYS):
            raise FormatError(f"{path}: the key {quoted(key)} is not PEtab's.{hint}")
    extensions = config.get("extensions") or {}
    for name, extension in extensions.items() if isinstance(extensions, dict) else [(extensions, None)]:
        if not isinstance(extension, dict) or extension.get("required", True):
            raise FormatError(f"{path}: the PEtab extension {quoted(name)} is not supported.")

    tables: dict[str, list[Row]] = {kind: [] for kind, _ in _COLUMNS}
    for (kind, of_version), (required, optional) in _COLUMNS.items():
        for file in (
            _paths(path, config.get(f"{kind}_files"), f"{kind}_files") if of_version == number else ()
        ):
            tables[kind] += read_table(file, required.split(), optional.split())
    for kind in ("observable", "measurement"):
        if not tables[kind]:
            raise FormatError(f"{path}: {kind}_files names no table that has a row.")
    _refuse_foreign_columns(tables, number)
    model = _model_path(path, config)
    return PetabFiles(path, number, model, load_document(model), tables)


def _refuse_foreign_columns(tables: dict[str, list[Row]], version: int) -> None:
    for kind, rows in tables.items():
        for column in _FOREIGN.get((kind, version), "").split():
            for row in rows:
                if row.text(column) not in ("", "lin"):
                    raise row.error(
                        f"this column is not part of PEtab {version}, and would be ignored.", column
                    )


def _read_yaml(path: Path) -> dict[str, Any]:
    yaml, text, depth = optional_module("yaml"), read_text(path, MAX_YAML_BYTES), 0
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
        if file in files[:i]:
            raise FormatError(f"{path}: {key} names {quoted(names[i])} twice.")
    return files


def _model_path(path: Path, config: dict[str, Any]) -> Path:
    names, models = config.get("sbml_files"), config.get("model_files")
    if isinstance(models, dict) and all(isinstance(model, dict) for model in models.values()):
        for model in models.values():
            if str(model.get("language")).lower() != "sbml":
                raise FormatError(
                    f"{path}: the model language {quoted(model.get('language'))} is not supported."
                )
        names = [model.get("location") for model in models.values()]
    files = _paths(path, names, "model_files" if models else "sbml_files")
    if len(files) != 1:
        raise FormatError(
            f"{path}: it names {len(files)} models. Exactly one is needed; several are not supported."
        )
    return files[0]
