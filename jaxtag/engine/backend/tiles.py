"""Feed kernels their tiles. Here, as in the kernels, data sets are on the last axis."""

from collections.abc import Iterator, Sequence
from typing import Any

import jax
import numpy as np

from jaxtag.engine.backend.compiler import Kernel, compiled, is_compiled, precise
from jaxtag.engine.batch import Batch
from jaxtag.engine.layout import Tiling
from jaxtag.engine.problem import Floats
from jaxtag.engine.threads import in_threads


def compile_together(kernels: Sequence[Kernel], threads: int | None = None) -> None:
    in_threads(compiled, [kernel for kernel in kernels if not is_compiled(kernel)], threads)


def chunks(used: int, tiling: Tiling) -> np.int64:
    return np.int64(-(-used // tiling.lanes))


def to_tile(array: Floats, tiling: Tiling) -> Floats:
    """A tile that starts with `array`, on a 64-byte boundary so that JAX does not copy it."""
    rows, used = array.shape
    spare = np.empty(rows * tiling.tile + 8)
    skip = -spare.__array_interface__["data"][0] % 64 // 8
    tile = spare[skip : skip + rows * tiling.tile].reshape(rows, tiling.tile)
    tile[:, :used] = array
    # Spare lanes repeat the last data set: stray bits could be slow to compute with.
    tile[:, used : chunks(used, tiling) * tiling.lanes] = array[:, -1:]
    return tile


def cuts(length: int, tiling: Tiling) -> list[slice]:
    return [slice(i, min(i + tiling.tile, length)) for i in range(0, length, tiling.tile)]


def batch_tiles(batch: Batch, *others: Floats) -> Iterator[tuple[slice, list[Floats]]]:
    """Each tile's span, with its inputs, its counts and its part of the other arrays."""
    tiling, by_problem, filled_with = batch.layout.tiling, batch.inputs.T, -1
    for span in cuts(len(batch), tiling):
        which = batch.problem_of[span]
        only = int(which[0]) if (which == which[0]).all() else -1
        if only < 0:
            inputs = to_tile(by_problem.take(which, axis=1), tiling)
        elif only != filled_with:
            inputs = to_tile(
                np.broadcast_to(by_problem[:, [only]], (len(by_problem), len(which))), tiling
            )
        filled_with = only
        rest = (to_tile(array[:, span], tiling) for array in (batch.counts.T, *others))
        yield span, [inputs, *rest]


def over_tiles(kernel: Kernel, batch: Batch, *others: Floats) -> Iterator[tuple[slice, Any]]:
    """Each tile's span, and read-only views of the results of a kernel of the batch's model."""
    executable = compiled(kernel)
    for span, arrays in batch_tiles(batch, *others):
        used = span.stop - span.start
        with precise():
            leaves, tree = jax.tree.flatten(executable(chunks(used, kernel.tiling), *arrays))
        yield span, jax.tree.unflatten(tree, [np.asarray(leaf)[..., :used] for leaf in leaves])


def run(kernel: Kernel, batch: Batch, *others: Floats) -> Any:
    """The kernel's results for the whole batch, with the data sets moved to the first axis."""
    parts = [results for _, results in over_tiles(kernel, batch, *others)]
    return jax.tree.map(lambda *x: np.concatenate([np.moveaxis(a, -1, 0) for a in x]), *parts)
