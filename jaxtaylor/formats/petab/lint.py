"""What the `petab` library's linter finds, in a problem whose meaning is clear. Other tools may refuse it."""

import io
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

from jaxtaylor.formats.petab.files import PetabFiles
from jaxtaylor.formats.tables import table_text
from jaxtaylor.formats.text import optional_module, quoted


def lint(files: PetabFiles) -> list[str]:
    findings = []
    with warnings.catch_warnings(action="ignore"):
        try:
            for check in (_v1_checks if files.version == 1 else _v2_checks)(files):
                try:
                    check()
                except AssertionError as finding:
                    findings.append(str(finding))
        # The linter also raises errors of many other kinds on what it does not expect.
        except Exception as error:
            findings.append(f"{type(error).__name__}: {error}")
    return [quoted(" ".join(finding.split()), 300)[1:-1] for finding in findings]


def _frames(files: PetabFiles) -> dict[str, Any]:
    """The tables as they were read. The library opens no file itself, since it would follow an address."""
    read = partial(
        optional_module("pandas").read_csv, sep="\t", keep_default_na=False, na_values=["", "nan", "NaN"]
    )
    return {
        kind: read(io.StringIO(table_text([row.cells for row in rows], inert=False))) if rows else None
        for kind, rows in files.tables.items()
    }


def _model(files: PetabFiles) -> Any:
    module = optional_module("petab.v1.models.sbml_model")
    return module.SbmlModel(
        sbml_model=files.document.getModel(), sbml_document=files.document, model_id="model"
    )


def _v1_checks(files: PetabFiles) -> Iterator[Callable[[], None]]:
    v1, frames, model = optional_module("petab.v1"), _frames(files), _model(files)
    conditions, observables, parameters, measurements = (
        getattr(v1, f"get_{kind}_df")(frames[kind])
        for kind in ("condition", "observable", "parameter", "measurement")
    )
    yield partial(v1.check_condition_df, conditions, model, observables)
    yield partial(v1.check_observable_df, observables)
    yield partial(v1.check_measurement_df, measurements, observables)
    if parameters is not None:
        yield partial(v1.check_parameter_df, parameters, model, observables, measurements, conditions)


def _v2_checks(files: PetabFiles) -> Iterator[Callable[[], None]]:
    core, linter = optional_module("petab.v2.core"), optional_module("petab.v2.lint")
    tables = {
        f"{kind}_tables": [getattr(core, f"{kind.title()}Table").from_df(frame)]
        for kind, frame in _frames(files).items()
        if frame is not None
    }
    problem = core.Problem(models=[_model(files)], **tables)

    def run(task: Any) -> None:
        issue = task.run(problem)
        if issue is not None and issue.level >= linter.ValidationIssueSeverity.ERROR:
            raise AssertionError(issue.message)

    # The YAML and the model have been checked already.
    done = ("CheckProblemConfig", "CheckModel", "CheckMeasurementModelId")
    yield from (partial(run, task) for task in problem.validation_tasks if type(task).__name__ not in done)
