"""Cut a batch into pieces, and spread them over the cores."""

import os
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

import jax
import numpy as np

from jaxtag.engine.batch import Batch

Item = TypeVar("Item")
Result = TypeVar("Result")

# Bytes of counts or Hessians that a thread works on at a time, which bounds the memory.
PIECE_BYTES = 2**25


def cores() -> int:
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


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
    floats = copies * max(batch.counts.shape[1], 4 * layout.size**2)
    rounds = -(-jobs * 8 * floats // (PIECE_BYTES * workers))
    size = max(-(-jobs // max(rounds * workers, 1)), layout.tiling.lanes // copies, 1)
    return [slice(first, first + size) for first in range(0, jobs, size)]


def join(parts: Sequence[Result]) -> Result:
    """Concatenate like structures of arrays."""
    return parts[0] if len(parts) == 1 else jax.tree.map(lambda *x: np.concatenate(x), *parts)
