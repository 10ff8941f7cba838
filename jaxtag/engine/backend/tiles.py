"""Feed kernels their slabs. Here, as in the kernels, data sets are on the last axis."""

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


def to_slab(array: Floats, tiling: Tiling) -> Floats:
    """A slab that starts with `array`, on a 64-byte boundary so that JAX does not copy it."""
    rows, used = array.shape
    spare = np.empty(rows * tiling.slab + 8)
    skip = -spare.__array_interface__["data"][0] % 64 // 8
    slab = spare[skip : skip + rows * tiling.slab].reshape(rows, tiling.slab)
    slab[:, :used] = array
    # Spare lanes repeat the last data set: stray bits could be slow to compute with.
    slab[:, used : chunks(used, tiling) * tiling.lanes] = array[:, -1:]
    return slab


def cuts(length: int, tiling: Tiling) -> list[slice]:
    return [slice(i, min(i + tiling.slab, length)) for i in range(0, length, tiling.slab)]


def batch_slabs(batch: Batch, *others: Floats) -> Iterator[tuple[slice, list[Floats]]]:
    """Each slab's span, with its designs, its counts and its part of the other arrays."""
    tiling, designs, filled_with = batch.layout.tiling, batch.designs.T, -1
    for span in cuts(len(batch), tiling):
        which = batch.design_of[span]
        only = int(which[0]) if (which == which[0]).all() else -1
        if only < 0:
            design = to_slab(designs.take(which, axis=1), tiling)
        elif only != filled_with:
            design = to_slab(
                np.broadcast_to(designs[:, [only]], (len(designs), len(which))), tiling
            )
        filled_with = only
        rest = (to_slab(array[:, span], tiling) for array in (batch.counts.T, *others))
        yield span, [design, *rest]


def over_slabs(kernel: Kernel, batch: Batch, *others: Floats) -> Iterator[tuple[slice, Any]]:
    """Each slab's span, and read-only views of the results of a kernel of the batch's model."""
    executable = compiled(kernel)
    for span, arrays in batch_slabs(batch, *others):
        used = span.stop - span.start
        with precise():
            leaves, tree = jax.tree.flatten(executable(chunks(used, kernel.tiling), *arrays))
        yield span, jax.tree.unflatten(tree, [np.asarray(leaf)[..., :used] for leaf in leaves])


def run(kernel: Kernel, batch: Batch, *others: Floats) -> Any:
    """The kernel's results for the whole batch, with the data sets moved to the first axis."""
    parts = [results for _, results in over_slabs(kernel, batch, *others)]
    return jax.tree.map(lambda *x: np.concatenate([np.moveaxis(a, -1, 0) for a in x]), *parts)
