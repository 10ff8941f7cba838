"""Compile a kernel for a layout, once, as a loop over chunks of a fixed-size slab.

The slab's shape never changes and the number of chunks is a run-time value, so one compilation
serves every batch size.
"""

import threading
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, lru_cache
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxtag.engine import cache as disk
from jaxtag.engine.layout import Layout, width

SLAB_BYTES = 2**20
MAX_SLAB = 4096

# Names change between releases of XLA, so each is tried before use. None alters arithmetic.
WANTED_OPTIONS: dict[str, Any] = {
    "xla_cpu_prefer_vector_width": 512,
    "xla_cpu_use_fusion_emitters": False,
    "xla_cpu_experimental_ynn_fusion_type": "",
    "xla_cpu_experimental_xnn_fusion_type": "",
}


@dataclass(frozen=True)
class Kernel:
    """A function of a chunk of data sets, with what it is compiled for.

    It is called as ``function(layout, design, counts, inputs, controls, *static)``. The first
    three arrays and all results have the data sets on their last axis. `controls` holds two
    numbers that are common to the call.
    """

    function: Callable[..., Any]
    layout: Layout
    inputs: int
    static: tuple[Any, ...] = ()

    @property
    def columns(self) -> int:
        return width(self.layout.design) + width(self.layout.counts) + self.inputs

    @property
    def lanes(self) -> int:
        """Data sets in a chunk: enough to fill the vector units, few enough to stay in cache."""
        size = self.layout.size
        work = size * max(size, width(self.layout.counts) / 8)
        return 32 if work <= 1500 else 8 if work <= 6000 else 1

    @property
    def slab(self) -> int:
        """Data sets in one call."""
        floats = max(self.columns, self.layout.size**2)
        return self.lanes * max(1, min(SLAB_BYTES // (8 * floats), MAX_SLAB) // self.lanes)


def _over_slab(kernel: Kernel) -> Callable[..., Any]:
    lanes, cut = kernel.lanes, width(kernel.layout.design)
    end = cut + width(kernel.layout.counts)

    @jax.jit
    def chunk(rows: Any, controls: Any) -> Any:
        rows = rows.T
        arguments = rows[:cut], rows[cut:end], rows[end:], controls
        result = kernel.function(kernel.layout, *arguments, *kernel.static)
        return jax.tree.map(lambda leaf: jnp.moveaxis(leaf, -1, 0), result)

    def slab(rows: Any, chunks: Any, controls: Any) -> Any:
        def store(i: Any, results: Any) -> Any:
            result = chunk(lax.dynamic_slice_in_dim(rows, i * lanes, lanes), controls)
            return jax.tree.map(
                lambda whole, part: lax.dynamic_update_slice_in_dim(whole, part, i * lanes, 0),
                results,
                result,
            )

        shapes = chunk.eval_shape(rows[:lanes], controls)
        empty = jax.tree.map(lambda s: jnp.zeros((len(rows), *s.shape[1:]), s.dtype), shapes)
        return lax.fori_loop(0, chunks, store, empty)

    return jax.jit(slab)


@cache
def _options() -> dict[str, Any]:
    probe = jax.jit(lambda x: x).lower(np.zeros(1, np.float32))
    known = {}
    for name, value in WANTED_OPTIONS.items():
        try:
            probe.compile({name: value})
        except (jax.errors.JaxRuntimeError, ValueError):
            continue
        known[name] = value
    return known


def _build(kernel: Kernel) -> Any:
    slab: Any = _over_slab(kernel)
    shapes = (
        jax.ShapeDtypeStruct((kernel.slab, kernel.columns), float),
        jax.ShapeDtypeStruct((), int),
        jax.ShapeDtypeStruct((2,), float),
    )
    return slab.lower(*shapes).compile(_options())


@lru_cache(maxsize=256)
def _compiled(kernel: Kernel) -> Any:
    return disk.load_or_build(kernel, _build)


_compiling = threading.Lock()


def compiled(kernel: Kernel) -> Any:
    """The kernel's executable. Call this and the result inside `precise`."""
    with _compiling:
        return _compiled(kernel)
