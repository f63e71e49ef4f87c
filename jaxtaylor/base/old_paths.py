"""Modules that have moved, under the names that pickles from earlier releases hold."""

import sys
from collections.abc import Mapping
from importlib import import_module
from types import ModuleType

_MOVED = {
    "step": "calls.step",  # StepInfo
    "tracing": "model",
    "tracing.model": "model.tracing",  # Event
}


def register(moved: Mapping[str, str | Mapping[str, type]] = _MOVED) -> None:
    """For each old name within the package, the module that it is now, or the classes to be found in it."""
    for old, new in moved.items():
        module = sys.modules.setdefault(f"jaxtaylor.{old}", ModuleType(f"jaxtaylor.{old}"))
        vars(module).update(vars(import_module(f"jaxtaylor.{new}")) if isinstance(new, str) else new)
