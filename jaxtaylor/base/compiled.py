"""`jax.jit` for the package's own programs, which keep their precision and are freed again."""

from collections.abc import Callable, Hashable
from functools import lru_cache, partial, update_wrapper
from typing import Any

import jax

from jaxtaylor.base.precision import as_typed, callers_float, default_float
from jaxtaylor.base.x64_call import x64_call

# So many models keep their programs, which take some 7 MB each.
KEPT_MODELS = 64


def jit_by_model(function: Callable[..., Any], kept: int = KEPT_MODELS) -> Callable[..., Any]:
    """`jax.jit` with a static first argument. JAX itself would keep the programs of thousands of those."""

    @lru_cache(kept)
    def jitted(model: Hashable, is_widened: bool = False) -> Any:
        own = partial(x64_call, partial(function, model)) if is_widened else partial(function, model)
        own.__name__ = function.__name__  # type: ignore[attr-defined]
        return jax.jit(own)

    def call(model: Hashable, *arguments: Any) -> Any:
        return jitted(model, callers_float() != default_float())(*as_typed(arguments))

    call.jitted = jitted  # type: ignore[attr-defined]
    return update_wrapper(call, function)
