"""Running the programs that are meant for a GPU on a CPU."""

from functools import partial
from typing import Any

import jax
from jax.interpreters import mlir

from jaxtaylor.autodiff import primitive
from jaxtaylor.native.targets import HOST

PATHS: dict[str, dict[str, Any]] = {
    "cpu": {"on_cpu": True},
    "lockstep": {"on_cpu": False},
    "threads": {"on_cpu": False, "target": HOST},
}


def take_on_cpu(path: str) -> None:
    """As on a GPU, what does not suit threads runs in lockstep."""
    mlir.register_lowering(primitive.solve_p, partial(primitive._lower, **PATHS[path]), platform="cpu")
    jax.clear_caches()
