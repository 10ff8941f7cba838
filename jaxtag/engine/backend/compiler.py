"""Compile a kernel, once, as a loop over the chunks of a tile.

The tile's shape never changes and the number of chunks is a run-time value, so one compilation
serves every batch size.
"""

import threading
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from functools import cache, lru_cache
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.experimental.xla_metadata import set_xla_metadata
from jax.extend import core

from jaxtag.engine.backend import cache as disk
from jaxtag.engine.layout import Tiling
from jaxtag.errors import InputError

# Names change between releases of XLA, so each is tried before use. None alters arithmetic.
WANTED_OPTIONS: dict[str, Any] = {
    # The higher levels take a third longer to compile, and the code is no faster.
    "xla_backend_optimization_level": 1,
    "xla_cpu_prefer_vector_width": 512,
    "xla_cpu_parallel_codegen_split_count": 1,
    "xla_cpu_experimental_ynn_fusion_type": "",
    "xla_cpu_experimental_xnn_fusion_type": "",
}

ASYNCHRONOUS = "jax_cpu_enable_async_dispatch"

# Operations that XLA can write into one machine function, with no call to its runtime.
SELF_CONTAINED = frozenset(
    """abs add add_any and argmax argmin broadcast_in_dim ceil clamp concatenate cond
    convert_element_type copy cos cumprod cumsum custom_jvp_call div dynamic_slice
    dynamic_update_slice eq exp expm1 floor ge gt integer_pow iota is_finite jit le log log1p
    logistic lt max min mul ne neg not or pad pjit pow reduce_and reduce_max reduce_min reduce_or
    reduce_prod reduce_sum reshape rev rsqrt scan select_n sign sin slice split sqrt square squeeze
    stack stop_gradient sub tanh tile transpose unstack while optimization_barrier
    xla_metadata_value""".split()
)


class Kernel:
    """A function of a chunk of data sets. Subclasses are frozen dataclasses.

    Every argument is a float array, row by data set. Every result has the data sets last.
    """

    @property
    def tiling(self) -> Tiling:
        raise NotImplementedError

    @property
    def rows(self) -> Sequence[int]:
        """The height of each argument."""
        raise NotImplementedError

    @property
    def is_ours(self) -> bool:
        """Whether all the code that it runs is the package's own."""
        return True

    def __call__(self, *arrays: Any) -> Any:
        raise NotImplementedError


_starting = threading.Lock()


def _start() -> None:
    """Our threads wait for each kernel, so handing it to a thread of JAX's would only add delay.

    JAX reads that setting once, as it starts. So a program that has used JAX keeps its own choice.
    """
    with _starting:
        before = jax.config.values[ASYNCHRONOUS]
        jax.config.update(ASYNCHRONOUS, False)
        try:
            jax.devices()
        finally:
            jax.config.update(ASYNCHRONOUS, before)


@cache
def _processor() -> Any:
    """JAX's device for the CPU. JAX starts all its backends at once, and fails if any does."""
    try:
        _start()
        return jax.devices("cpu")[0]
    except (RuntimeError, AssertionError) as error:
        raise InputError(
            f"JAX could not start ({str(error) or 'no backend'}). jaxtag needs only the CPU: "
            "before starting Python, set the environment variable JAX_PLATFORMS=cpu, and unset "
            "JAX_PLATFORM_NAME."
        ) from None


@contextmanager
def precise() -> Iterator[None]:
    """The JAX settings that jaxtag needs. They hold for this thread and block only."""
    with (
        jax.enable_x64(True),
        jax.default_device(_processor()),
        jax.transfer_guard("allow"),
        jax.numpy_rank_promotion("allow"),
        jax.numpy_dtype_promotion("standard"),
        jax.debug_nans(False),
        jax.debug_infs(False),
        jax.disable_jit(False),
    ):
        yield


def _is_self_contained(jaxpr: Any) -> bool:
    return all(
        equation.primitive.name in SELF_CONTAINED
        and all(map(_is_self_contained, core.jaxprs_in_params(equation.params)))
        for equation in jaxpr.eqns
    )


def as_one_function(results: Any, core_jaxpr: Any) -> Any:
    """The results of a jitted call, marked so that XLA writes it as one machine function.

    XLA's runtime would schedule each small loop apart, which costs more than the loop. The mark is
    left off unless `core_jaxpr`, the model's part of the call, needs nothing of that runtime.
    """
    leaves, tree = jax.tree.flatten(results)
    if _is_self_contained(core_jaxpr):
        leaves[0] = set_xla_metadata(leaves[0], xla_cpu_small_call="true", inlineable="false")
    return jax.tree.unflatten(tree, leaves)


def _over_tile(kernel: Kernel) -> Any:
    lanes, tile = kernel.tiling
    chunk = jax.jit(lambda *arrays: kernel(*arrays))
    shapes = [jax.ShapeDtypeStruct((rows, lanes), float) for rows in kernel.rows]
    traced = chunk.trace(*shapes)

    @jax.jit
    def loop(chunks: Any, *arrays: Any) -> Any:
        def store(i: Any, results: Any) -> Any:
            def put(whole: Any, part: Any) -> Any:
                return lax.dynamic_update_slice_in_dim(whole, part, i * lanes, part.ndim - 1)

            parts = (lax.dynamic_slice_in_dim(array, i * lanes, lanes, 1) for array in arrays)
            return jax.tree.map(put, results, chunk(*parts))

        # XLA aborts if the single function has an unused argument, so the filler reads them all.
        filler = sum(array[0, 0] for array in arrays)
        empty = jax.tree.map(
            lambda one: jnp.full((*one.shape[:-1], tile), filler, one.dtype), traced.out_info
        )
        return lax.fori_loop(0, chunks, store, empty)

    def whole(chunks: Any, *arrays: Any) -> Any:
        results = loop(chunks, *arrays)
        return as_one_function(results, traced.jaxpr.jaxpr) if lanes > 1 else results

    return jax.jit(whole)


@cache
def compile_options() -> dict[str, Any]:
    probe = jax.jit(lambda x: x).lower(np.zeros(1, np.float32))
    known = {}
    for name, value in WANTED_OPTIONS.items():
        with suppress(jax.errors.JaxRuntimeError, ValueError):
            probe.compile({name: value})
            known[name] = value
    return known


def _build(kernel: Kernel) -> Any:
    arrays = (jax.ShapeDtypeStruct((rows, kernel.tiling.tile), float) for rows in kernel.rows)
    return (
        _over_tile(kernel).lower(jax.ShapeDtypeStruct((), int), *arrays).compile(compile_options())
    )


class _Slot:
    """Holds one kernel's code, so that threads wait for one compilation of it."""

    def __init__(self) -> None:
        self.lock = threading.Lock()
        self.executable: Any = None


_slot = lru_cache(maxsize=1024)(lambda kernel: _Slot())
_slots = threading.Lock()


def is_compiled(kernel: Kernel) -> bool:
    with _slots:
        return _slot(kernel).executable is not None


def compiled(kernel: Kernel) -> Any:
    """The kernel's executable, to be called inside `precise` with the number of chunks first."""
    with _slots:
        slot = _slot(kernel)
    with slot.lock:
        if slot.executable is None:
            with precise():
                slot.executable = disk.load_or_build(kernel, _build)
        return slot.executable
