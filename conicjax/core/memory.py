"""Refusing sizes that cannot fit, before anything is allocated."""

import contextlib
import functools
import os
from pathlib import Path

import jax

# Results are copied as they are put together, and the inputs and the solves need room too.
SHARE = 4
_ASSUMED_MEMORY = 8 * 2**30  # where the system does not say
_CONTAINER_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


def machine_memory() -> int:
    """The bytes of memory on this machine, or in this container."""
    try:
        memory = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    except (AttributeError, ValueError, OSError):
        memory = _ASSUMED_MEMORY
    for file in _CONTAINER_LIMITS:
        with contextlib.suppress(OSError, ValueError):
            memory = min(memory, int(Path(file).read_text()))
    return memory


@functools.cache
def total_memory() -> int:
    """That of all machines or of all accelerators, whichever is more, since either may be meant."""
    device = (jax.local_devices()[0].memory_stats() or {}).get("bytes_limit", 0)
    return max(machine_memory() * jax.process_count(), device * jax.device_count())


def check_room(what: str, count: int, unit: str, each: int, remedy: str) -> None:
    """`what` asks for `count` units of `each` bytes."""
    memory = total_memory()
    if count > (limit := memory // SHARE // max(each, 1)):
        raise ValueError(
            f"{what} asks for {count:,} {unit}, and the limit here is {limit:,}: they take "
            f"{each:,} bytes each, and may fill a quarter of the {memory / 1e9:.1f} GB of memory. "
            f"{remedy}"
        )
