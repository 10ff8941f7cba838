"""Run a kernel over a batch of any size, in float64, and spread work over the cores."""

import os
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from typing import Any, TypeVar

import jax
import numpy as np
from numpy.typing import NDArray

from jaxtag.engine.batch import Batch
from jaxtag.engine.compiler import Kernel, compiled

Item = TypeVar("Item")
Result = TypeVar("Result")

# Bytes of counts that a thread works on at a time: this bounds memory and balances the load.
PIECE_BYTES = 2**21


@contextmanager
def precise() -> Iterator[None]:
    """The JAX settings that jaxtag needs. They hold for this thread and block only."""
    with (
        jax.enable_x64(True),
        jax.default_device(jax.devices("cpu")[0]),
        jax.numpy_rank_promotion("allow"),
        jax.numpy_dtype_promotion("standard"),
        jax.debug_nans(False),
        jax.debug_infs(False),
        jax.disable_jit(False),
    ):
        yield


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


def pieces(batch: Batch, threads: int | None = None, jobs: int | None = None) -> list[slice]:
    """Cut a batch, or that many jobs on its data sets, into whole chunks for the threads."""
    jobs = len(batch) if jobs is None else jobs
    lanes = Kernel(len, batch.layout, 0).lanes
    largest = PIECE_BYTES // (8 * max(batch.counts.shape[1], batch.layout.size**2))
    size = min(largest, -(-jobs // (threads or cores())))
    size = lanes * max(1, -(-size // lanes))
    return [slice(first, first + size) for first in range(0, jobs, size)]


def join(parts: Sequence[Any]) -> Any:
    """Concatenate like structures of arrays."""
    return parts[0] if len(parts) == 1 else jax.tree.map(lambda *x: np.concatenate(x), *parts)


def run(
    function: Callable[..., Any],
    batch: Batch,
    inputs: NDArray[np.float64],
    controls: tuple[float, float] = (0.0, 0.0),
    static: tuple[Any, ...] = (),
) -> Any:
    """Apply a kernel function to every data set, on this thread, and return NumPy arrays."""
    kernel = Kernel(function, batch.layout, inputs.shape[1], static)
    slab, lanes = kernel.slab, kernel.lanes
    cut = batch.designs.shape[1]
    end = cut + batch.counts.shape[1]
    rows = _aligned(slab, kernel.columns)
    common = np.array(controls, dtype=float)
    whole: list[NDArray[Any]] = []
    with precise():
        executable = compiled(kernel)
        for first in range(0, len(batch), slab):
            span = slice(first, first + slab)
            design_of = batch.design_of[span]
            used = len(design_of)
            chunks = -(-used // lanes)
            single = len(batch.designs) == 1
            if not (single and first):
                rows[:used, :cut] = batch.designs if single else batch.designs[design_of]
            rows[:used, cut:end] = batch.counts[span]
            rows[:used, end:] = inputs[span]
            # Spare lanes repeat the last data set, so they never keep a chunk waiting.
            rows[used : chunks * lanes] = rows[used - 1]
            leaves, tree = jax.tree.flatten(executable(rows, np.int64(chunks), common))
            whole = whole or [np.empty((len(batch), *x.shape[1:]), x.dtype) for x in leaves]
            for target, leaf in zip(whole, leaves, strict=True):
                target[span] = np.asarray(leaf)[:used]
    return tree.unflatten(whole)


def _aligned(rows: int, columns: int) -> NDArray[np.float64]:
    """An array on a 64-byte boundary, which JAX reads without copying."""
    spare = np.empty(rows * columns + 8)
    skip = -spare.ctypes.data % 64 // 8
    return spare[skip : skip + rows * columns].reshape(rows, columns)
