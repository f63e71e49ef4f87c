"""Staying open to Ctrl-C while XLA compiles or solves, which it does without looking for signals."""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor, wait
from contextvars import copy_context
from typing import TypeVar

import jax

# On Windows a wait with no limit cannot be interrupted.
POLL_SECONDS = 0.1

T = TypeVar("T")


def interruptibly(task: Callable[[], T]) -> T:
    """Run the task in another thread. An interrupt is raised at once, and leaves the task running.

    A setting such as `with jax.default_device()` holds only in its own thread, so under one it runs here.
    """
    pool = ThreadPoolExecutor(1)
    try:
        if pool.submit(lambda: jax.config.values).result() != jax.config.values:
            return task()
        future = pool.submit(copy_context().run, task)
        while not future.done():
            wait([future], POLL_SECONDS)
        return future.result()
    finally:
        pool.shutdown(wait=False)
