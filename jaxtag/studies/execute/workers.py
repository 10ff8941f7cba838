"""Compute pieces on this machine's threads, or on a Dask cluster."""

import pickle
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import FIRST_COMPLETED, CancelledError, Future, ThreadPoolExecutor, wait
from contextlib import ExitStack, contextmanager
from functools import lru_cache
from time import monotonic
from typing import Any, NamedTuple

from jaxtag.errors import InputError
from jaxtag.studies.analyse.plan import Job
from jaxtag.studies.execute.pieces import PartialSums, Piece, compute

CONNECT_SECONDS = 20
# Pieces handed to a cluster at a time. A backlog is also what makes an adaptive cluster grow.
BACKLOG = 200


class Workers(NamedTuple):
    submit: Callable[[Piece], "Future[PartialSums]"]
    room: Callable[[], int]  # how many pieces may be under way

    def run(self, pieces: Iterable[Piece]) -> Iterator[tuple[Piece, PartialSums]]:
        """Each piece as it finishes. Few are under way at once, which bounds the memory."""
        running: dict[Future[PartialSums], Piece] = {}

        def finished() -> Iterator[tuple[Piece, PartialSums]]:
            # The timeout lets Ctrl-C through on Windows.
            for future in wait(running, 1, FIRST_COMPLETED).done:
                yield running.pop(future), future.result()

        try:
            for piece in pieces:
                running[self.submit(piece)] = piece
                while len(running) >= self.room():
                    yield from finished()
            while running:
                yield from finished()
        finally:
            for future in running:
                future.cancel()


@contextmanager
def on_threads(
    jobs: Sequence[Job], estimates: bool, threads: int, pieces: int
) -> Iterator[Workers]:
    each = max(1, threads // max(pieces, 1))
    compiled: set[Any] = set()
    with ThreadPoolExecutor(threads) as pool:

        def submit(piece: Piece) -> "Future[PartialSums]":
            job = jobs[piece.scenario]
            for analysis in (model.analysis for model in job.models):
                # One fit here compiles on all the threads. In the pool, all but one would wait.
                if not (layouts := {share.batch.layout for share in analysis.shares}) <= compiled:
                    analysis.fit(job.generator.draw(piece.start, piece.start + 1), threads)
                    compiled.update(layouts)
            return pool.submit(compute, job, piece.start, piece.stop, estimates, each)

        yield Workers(submit, lambda: 2 * threads)


@lru_cache(maxsize=8)
def _unpacked(job: bytes) -> Any:
    return pickle.loads(job)


def _compute_packed(job: bytes, start: int, stop: int, estimates: bool) -> PartialSums:
    return compute(_unpacked(job), start, stop, estimates)


def _connect(address: str) -> Any:
    try:
        from distributed import Client
    except ImportError:
        raise InputError('A scheduler needs Dask: pip install "jaxtag[dask]".') from None
    # A client that fails to start must still be closed, or it stalls Python's exit.
    client = Client.__new__(Client)
    try:
        client.__init__(address, timeout=CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError) as error:
        client.close()
        raise InputError(
            f"No Dask scheduler answers at {address!r} ({error}). Give the address that "
            "`dask scheduler` prints, as in tcp://HOST:8786."
        ) from None
    return client


@contextmanager
def on_cluster(jobs: Sequence[Job], estimates: bool, scheduler: Any) -> Iterator[Workers]:
    """`scheduler` is an address, which is closed again, or the caller's own client."""
    with ExitStack() as stack:
        client = (
            stack.enter_context(_connect(scheduler)) if isinstance(scheduler, str) else scheduler
        )
        executor = client.get_executor(pure=False)
        import cloudpickle  # type: ignore[import-untyped]
        from distributed import KilledWorker

        # Each task carries its own job, so that losing a worker loses nothing that others need.
        packed = lru_cache(maxsize=2)(lambda scenario: cloudpickle.dumps(jobs[scenario]))

        def submit(piece: Piece) -> Any:
            return executor.submit(_compute_packed, packed(piece.scenario), *piece[1:], estimates)

        @lru_cache(maxsize=1)
        def room(period: float) -> int:
            return BACKLOG + 2 * int(client.scheduler_info().get("total_threads", 0))

        try:
            yield Workers(submit, lambda: room(monotonic() // 5))
        except (KilledWorker, CancelledError, ImportError) as error:
            raise InputError(
                f"The cluster could not finish a piece ({error!r:.300}). Each worker needs this "
                "release of jaxtag and about 2 GB of memory. With `out`, the same command resumes."
            ) from None
