"""Compiled kernels on disk, so that a later process neither traces nor compiles them.

Loading an entry runs its code, so the folder must belong to the user alone. Any trouble with the
cache costs a compilation and nothing else.
"""

import hashlib
import os
import pickle
import platform
import sys
import tempfile
import zlib
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

from jaxtag.engine.backend import sources

MAX_BYTES = 256 * 2**20
SUFFIX = ".kernel"
# JAX's settings that change the machine code, and that `compiler.precise` leaves as they are.
COMPILE_SETTINGS = """jax_disable_most_optimizations jax_optimization_level
    jax_exec_time_optimization_effort jax_memory_fitting_level jax_memory_fitting_effort
    jax_compiler_enable_remat_pass jax_xla_profile_version jax_default_matmul_precision
    jax_use_shardy_partitioner jax_use_direct_linearize jax_use_simplified_jaxpr_constants
    jax_error_checking_behavior_nan jax_error_checking_behavior_divide
    jax_error_checking_behavior_oob""".split()

_folder: Path | None = None


def use_cache(folder: str | os.PathLike[str] | bool = True) -> None:
    """Keep compiled code between Python sessions, as the command line does.

    Parameters
    ----------
    folder : path or bool
        True uses ``$JAXTAG_CACHE``, or else ``jaxtag`` in the user's cache folder. False, or
        ``JAXTAG_CACHE=off``, turns the cache off.
    """
    global _folder
    if folder is True:
        home = os.environ.get("LOCALAPPDATA") or os.environ.get("XDG_CACHE_HOME") or "~/.cache"
        folder = os.environ.get("JAXTAG_CACHE") or os.path.join(home, "jaxtag")
    _folder = None if folder is False or folder == "off" else Path(os.path.expanduser(folder))


@cache
def _processor() -> str:
    try:
        with open("/proc/cpuinfo", encoding="utf-8") as lines:
            return next(line for line in lines if line.startswith(("flags", "Features")))
    except (OSError, StopIteration):
        return platform.node() + platform.processor()


def _environment() -> bytes:
    """What compiled code depends on besides the kernel: our source, JAX and the processor."""
    import jax
    import jaxlib

    releases = sources.AT_IMPORT, jax.__version__, jaxlib.__version__, sys.version
    values = jax.config.values
    settings = [os.environ.get("XLA_FLAGS", ""), *(values.get(name) for name in COMPILE_SETTINGS)]
    return repr([releases, settings, _processor()]).encode()


def _is_private(path: Path) -> bool:
    status = path.stat()
    return os.name != "posix" or (status.st_uid == os.getuid() and not status.st_mode & 0o022)


def _entry(kernel: Any) -> Path | None:
    """The kernel's file, or None. A user's own code is not cached: we would miss an edit."""
    import jax

    # Code that JAX took from its own cache cannot be stored again: it would lack its machine code.
    if _folder is None or not kernel.is_ours or jax.config.values["jax_compilation_cache_dir"]:
        return None
    with suppress(OSError):
        _folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        if _is_private(_folder):
            name = hashlib.sha256(_environment() + repr(kernel).encode()).hexdigest()
            return _folder / (name + SUFFIX)
    return None


def _load(entry: Path) -> Any:
    import jax
    from jax.experimental.serialize_executable import deserialize_and_load

    stored = entry.read_bytes()
    if not _is_private(entry) or stored[:32] != _checksum(entry, stored[32:]):
        raise ValueError("not an entry that we wrote")
    with suppress(OSError):
        entry.touch()
    device = jax.devices("cpu")[0]
    code, in_tree, out_tree = pickle.loads(zlib.decompress(stored[32:]))
    return deserialize_and_load(code, in_tree, out_tree, backend="cpu", execution_devices=[device])


def _checksum(entry: Path, body: bytes) -> bytes:
    return hashlib.sha256(entry.name.encode() + body).digest()


def _store(entry: Path, executable: Any) -> None:
    from jax.experimental.serialize_executable import serialize

    # Modules load on first use, so after an upgrade this process may hold parts of two releases.
    if sources.AT_IMPORT is None or sources.fingerprint() != sources.AT_IMPORT:
        return
    body = zlib.compress(pickle.dumps(serialize(executable)), 1)
    handle, name = tempfile.mkstemp(dir=entry.parent, suffix=SUFFIX)
    with os.fdopen(handle, "wb") as file:
        file.write(_checksum(entry, body) + body)
    os.replace(name, entry)
    room = MAX_BYTES
    for kept in sorted(entry.parent.glob("*" + SUFFIX), key=os.path.getmtime, reverse=True):
        room -= kept.stat().st_size
        if room < 0:
            kept.unlink()


def load_or_build(kernel: Any, build: Callable[[Any], Any]) -> Any:
    entry = _entry(kernel)
    if entry is None:
        return build(kernel)
    with suppress(Exception):
        return _load(entry)
    executable = build(kernel)
    with suppress(Exception):
        _store(entry, executable)
    return executable
