"""A fingerprint of the source code that kernels are traced from.

It is taken when the engine is imported. Later, the files may be those of another release than the
one that is running.
"""

import hashlib
from pathlib import Path

PACKAGE = Path(__file__).parents[2]
LAYERS = ("engine", "models", "inference")


def fingerprint() -> bytes | None:
    """None if the files cannot be read, as in a zipped package or during an upgrade."""
    paths = [path for layer in LAYERS for path in sorted((PACKAGE / layer).rglob("*.py"))]
    try:
        return hashlib.sha256(b"".join(map(Path.read_bytes, paths))).digest() if paths else None
    except OSError:
        return None


AT_IMPORT = fingerprint()
