"""Cut a batch into pieces, and spread them over the cores."""

import os
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from functools import cache
from math import ceil, inf
from pathlib import Path
from typing import TypeVar

import jax
import numpy as np

from jaxtag.engine.batch import Batch

Item = TypeVar("Item")
Result = TypeVar("Result")

# Bytes of counts or Hessians that a thread works on at a time, which bounds the memory.
PIECE_BYTES = 2**25


@cache
def cpu_quota(root: Path = Path("/")) -> float:
    """The cores' worth of time that Linux allows this process's container, which may be infinite.

    A control group is held to its own quota and to those of the groups above it.
    """
    groups, quotas = root / "sys/fs/cgroup", [inf]
    with suppress(OSError, ValueError):
        for line in (root / "proc/self/cgroup").read_text().splitlines():
            _, controllers, path = line.split(":", 2)
            if controllers and "cpu" not in controllers.split(","):
                continue
            # Version 1 names its controllers, and has the quota and its period in two files.
            names = ("cpu.cfs_quota_us", "cpu.cfs_period_us") if controllers else ("cpu.max",)
            own = Path(path.lstrip("/"))
            for folder in (groups / controllers / above for above in (own, *own.parents)):
                with suppress(OSError, ValueError):
                    time, period = " ".join((folder / name).read_text() for name in names).split()
                    quotas.append(int(time) / int(period))
    return min(quota for quota in quotas if quota > 0)


def cores() -> int:
    visible = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return ceil(min(visible or 1, cpu_quota()))


def in_threads(
    function: Callable[[Item], Result], items: Sequence[Item], threads: int | None = None
) -> list[Result]:
    workers = min(threads or cores(), len(items))
    if workers <= 1:
        return [function(item) for item in items]
    pool = ThreadPoolExecutor(workers)
    try:
        return list(pool.map(function, items))
    finally:
        pool.shutdown(cancel_futures=True)


def pieces(
    batch: Batch, threads: int | None = None, jobs: int | None = None, copies: int = 1
) -> list[slice]:
    """Cut a batch, or that many jobs on its data sets, into an equal share for each thread.

    A job works on `copies` of its data set at once.
    """
    jobs, layout, workers = len(batch) if jobs is None else jobs, batch.layout, threads or cores()
    floats = copies * max(batch.counts.shape[1], 4 * layout.hessian_size)
    rounds = -(-jobs * 8 * floats // (PIECE_BYTES * workers))
    size = max(-(-jobs // max(rounds * workers, 1)), layout.tiling.lanes // copies, 1)
    return [slice(first, first + size) for first in range(0, jobs, size)]


def join(parts: Sequence[Result]) -> Result:
    """Concatenate like structures of arrays."""
    return parts[0] if len(parts) == 1 else jax.tree.map(lambda *x: np.concatenate(x), *parts)
