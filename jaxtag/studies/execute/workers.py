"""Compute pieces on this machine's threads, or on a Dask cluster."""

import pickle
import sys
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from concurrent.futures import FIRST_COMPLETED, CancelledError, Future, ThreadPoolExecutor, wait
from contextlib import ExitStack, contextmanager
from functools import lru_cache
from time import monotonic
from typing import Any, NamedTuple

from jaxtag import version
from jaxtag.errors import InputError
from jaxtag.studies.analyse.plan import Job
from jaxtag.studies.execute.pieces import PartialSums, Piece, compute
from jaxtag.studies.execute.streams import depends_on_numpy, streams

CONNECT_SECONDS = 20
# Bundles handed to a cluster at a time. A backlog is also what makes an adaptive cluster grow.
BACKLOG = 200


Bundle = Sequence[Piece]


class Workers(NamedTuple):
    submit: Callable[[Bundle], "Future[Any]"]
    room: Callable[[], int]  # how many bundles may be under way

    def run(self, bundles: Iterable[Bundle]) -> Iterator[tuple[Piece, PartialSums]]:
        """Each piece as it finishes. Few are under way at once, which bounds the memory."""
        running: dict[Future[Any], Bundle] = {}

        def finished() -> Iterator[tuple[Piece, PartialSums]]:
            # The timeout lets Ctrl-C through on Windows.
            for future in wait(running, 1, FIRST_COMPLETED).done:
                if isinstance(sums := future.result(), str):
                    raise InputError(f"{sums} Install the same release on every machine.")
                yield from zip(running.pop(future), sums, strict=True)

        try:
            for bundle in bundles:
                running[self.submit(bundle)] = bundle
                while len(running) >= self.room():
                    yield from finished()
            while running:
                self.room()  # a cluster reports on itself here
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

        def submit(bundle: Bundle) -> "Future[Any]":
            own = {piece.scenario: jobs[piece.scenario] for piece in bundle}
            for job in own.values():
                for analysis in (model.analysis for model in job.models):
                    # One fit here compiles on all the threads. In the pool, all but one would wait.
                    if not (layouts := {s.batch.layout for s in analysis.shares}) <= compiled:
                        analysis.fit(job.generator.draw(0, 1), threads)
                        compiled.update(layouts)
            return pool.submit(compute, own, bundle, estimates, each)

        yield Workers(submit, lambda: 2 * threads)


@lru_cache(maxsize=8)
def _unpacked(job: bytes) -> Any:
    return pickle.loads(job)


def _compute_packed(
    jobs: Mapping[int, bytes], bundle: Sequence[tuple[int, ...]], estimates: bool
) -> list[PartialSums]:
    unpacked = {scenario: _unpacked(job) for scenario, job in jobs.items()}
    return compute(unpacked, [Piece(*piece) for piece in bundle], estimates)


def _checked_task() -> Callable[..., list[PartialSums] | str]:
    """The task for a worker. It returns what is wrong with the worker, if anything is.

    A nested function travels whole, so it runs even where jaxtag is another release.
    """
    release, our_streams = version.__version__, streams()

    def task(uses_numpy: bool, *work: Any) -> Any:
        from importlib import import_module

        if (found := import_module("jaxtag").__version__) != release:
            return f"A worker has jaxtag {found}, and this machine has {release}."
        own = import_module("jaxtag.studies.execute.workers")
        if uses_numpy and own.streams() != our_streams:
            return f"A worker's NumPy {import_module('numpy').__version__} draws other numbers."
        return own._compute_packed(*work)

    return task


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

        # Each task carries its own jobs, so that losing a worker loses nothing that others need.
        packed = lru_cache(maxsize=2)(lambda scenario: cloudpickle.dumps(jobs[scenario]))

        task, is_waiting = _checked_task(), False
        lost = InputError(
            "The connection to the Dask scheduler was lost. With `out` (--out), the finished work "
            "has been kept, and the same command resumes."
        )

        def submit(bundle: Bundle) -> Any:
            if client.status != "running":
                raise lost
            own = {piece.scenario: packed(piece.scenario) for piece in bundle}
            uses_numpy = any(depends_on_numpy(jobs[scenario]) for scenario in own)
            # Plain tuples can be unpacked by another release too, which is then named.
            return executor.submit(task, uses_numpy, own, [*map(tuple, bundle)], estimates)

        @lru_cache(maxsize=1)
        def room(period: float) -> int:
            nonlocal is_waiting
            if client.status != "running":
                raise lost
            try:
                # `scheduler_info` has no total in some releases, and lists few workers in others.
                threads = sum(client.nthreads().values())
            except OSError:
                raise lost from None
            if not threads and not is_waiting:
                print("jaxtag: The cluster has no workers. Waiting for one.", file=sys.stderr)
            is_waiting = not threads
            return int(BACKLOG + 2 * threads)

        try:
            yield Workers(submit, lambda: room(monotonic() // 5))
        except (KilledWorker, CancelledError, ImportError) as error:
            if client.status != "running":
                raise lost from None
            raise InputError(
                f"The cluster could not finish a piece ({error!r:.300}). Each worker needs this "
                "release of jaxtag and about 2 GB of memory. With `out`, the same command resumes."
            ) from None
