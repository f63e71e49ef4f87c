"""Staying open to Ctrl-C while XLA compiles or solves, which it does without looking for signals."""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import ExitStack
from contextvars import copy_context
from typing import TypeVar

import jax

# On Windows a wait with no limit cannot be interrupted.
POLL_SECONDS = 0.1

T = TypeVar("T")


def with_settings(task: Callable[[], T]) -> Callable[[], T]:
    """The task for another thread. A setting such as `with jax.default_device()` holds only in its own."""
    wanted, context = jax.config.values, copy_context()

    def run() -> T:
        with ExitStack() as stack:
            for name, usual in jax.config.values.items():
                setting = getattr(jax, name.removeprefix("jax_"), None)
                if wanted.get(name, usual) != usual and setting is not None:
                    stack.enter_context(setting(wanted[name]))
            return context.copy().run(task)

    return run


def interruptibly(task: Callable[[], T]) -> T:
    """Run the task in another thread. An interrupt is raised at once, and leaves the task running."""
    pool = ThreadPoolExecutor(1)
    try:
        future = pool.submit(with_settings(task))
        while not future.done():
            wait([future], POLL_SECONDS)
        return future.result()
    finally:
        pool.shutdown(wait=False)
