"""The options that say how a study is run, and not what it is."""

import os
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from jaxtag.errors import InputError
from jaxtag.inference.settings import THREADS
from jaxtag.models.options import number, optional, parse_all, switch

MAX_SHARDS = 1_000_000


def _shard(value: Any) -> tuple[int, int]:
    try:
        own, shards = map(
            number(1, MAX_SHARDS, whole=True), value.split("/") if isinstance(value, str) else value
        )
    except (ValueError, TypeError):
        own, shards = 1, 0
    if own > shards:
        raise ValueError("must be I/N with I from 1 to N, as in 3/10")
    return own, shards


def _folder(value: Any) -> Path:
    if not isinstance(value, str | os.PathLike):
        raise ValueError("must be the path of a folder")
    return Path(os.path.expanduser(value))


def _scheduler(value: Any) -> Any:
    if not (isinstance(value, str) and value.strip()) and not hasattr(value, "get_executor"):
        raise ValueError("must be the address of a Dask scheduler, or a dask.distributed.Client")
    return value


@dataclass(frozen=True)
class Run:
    """How a study is run. None of it changes the measures."""

    out: Path | None = None
    shard: tuple[int, int] | None = None
    scheduler: Any = None
    threads: int | None = None
    estimates: bool = False
    progress: bool | None = None

    @classmethod
    def of(cls, **given: Any) -> "Run":
        parsers: dict[str, Any] = {
            "out": _folder,
            "shard": _shard,
            "scheduler": _scheduler,
            "threads": THREADS,
            "estimates": switch,
            "progress": switch,
        }
        run = cls(**parse_all({name: (optional(parsers[name]), v) for name, v in given.items()}))
        if run.shard and run.out is None:
            raise InputError("A shard needs a folder that all the shards share: give `out`.")
        return run
