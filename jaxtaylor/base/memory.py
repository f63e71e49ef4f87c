"""Refusing work that cannot fit in memory, before it is compiled."""

import os

import jax

ASSUMED_MEMORY = 16 << 30  # where the system does not say


def device_memory() -> int:
    """The bytes that JAX may take on its default device."""
    return (jax.local_devices()[0].memory_stats() or {}).get("bytes_limit", ASSUMED_MEMORY)


def check_memory(needed: int, subject: str, cure: str) -> None:
    """Raise ValueError if so many bytes are more than half of this machine's memory."""
    try:
        memory = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    except (AttributeError, OSError, ValueError):
        memory = ASSUMED_MEMORY
    if needed > memory / 2:
        raise ValueError(
            f"{subject} need about {needed / 2**30:.0f} GiB of memory, "
            f"and this machine has {memory / 2**30:.0f}. {cure}"
        )
