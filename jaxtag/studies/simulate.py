"""`simulate`: run a study's pieces, keep them if asked, and gather them."""

import os
import sys
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, overload

from jaxtag import version
from jaxtag.engine.threads import cores
from jaxtag.errors import InputError, abridged
from jaxtag.inference.progress import progress_bar
from jaxtag.inference.settings import THREADS
from jaxtag.models.options import number, optional, parse_all, switch
from jaxtag.studies.analyse.plan import Plan, plans_of
from jaxtag.studies.analyse.real_power import with_other_truths
from jaxtag.studies.execute.checkpoint import Checkpoint, about_streams, is_from_first_release
from jaxtag.studies.execute.measures import Collector, Summary
from jaxtag.studies.execute.pieces import PartialSums, Piece, bundles, piece_size
from jaxtag.studies.execute.workers import on_cluster, on_threads
from jaxtag.studies.result import Simulation
from jaxtag.studies.study import PathLike, Study, overridden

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


MAX_PIECES = 1_000_000
MAX_SAVED = 20_000_000
# The sums of a scenario's pieces stay in memory until it is finished.
MAX_SUMS = 4_000_000


def _check_size(plans: Sequence[Plan], sizes: Sequence[int], replicates: int, run: Run) -> None:
    pieces = [-(-replicates // size) for size in sizes]
    rows = [len(plan.job.truths) for plan in plans]
    if sum(pieces) > MAX_PIECES or max(p * r for p, r in zip(pieces, rows, strict=True)) > MAX_SUMS:
        raise InputError(
            f"{replicates:,} replicates of this study are past the limit for one run. Use fewer "
            "replicates or scenarios, or choose fewer values with `parameters`."
        )
    if run.estimates and sum(rows) * replicates > MAX_SAVED:
        raise InputError(
            f"Saving the estimates would take {sum(rows) * replicates:,} rows, and the limit is "
            f"{MAX_SAVED:,}. Use fewer replicates, or choose fewer values with `parameters`."
        )


def _notes(checkpoint: Checkpoint, pieces: Sequence[Piece], replicates: int) -> Iterator[str]:
    if checkpoint.release not in (None, version.__version__):
        yield (
            f"{checkpoint.path} was begun by jaxtag {checkpoint.release}, and its finished pieces "
            "are used as they are. For results from this release alone, choose a new folder."
        )
    if note := about_streams(checkpoint.path, checkpoint.plans):
        yield note
    if not (shards := checkpoint.shards(replicates)):
        return
    absent = {at % shards for at, piece in enumerate(pieces) if not checkpoint.file(piece).exists()}
    if named := [f"{shard + 1}/{shards}" for shard in sorted(absent)]:
        yield f"Missing or unfinished shards, which this run computes: {abridged(named, 50)}."


def _partial_sums(
    plans: Sequence[Plan],
    sizes: Sequence[int],
    pieces: Sequence[Piece],
    checkpoint: Checkpoint | None,
    run: Run,
) -> Iterator[tuple[Piece, PartialSums]]:
    """Every piece, from the folder where it is sound there, and otherwise computed and stored."""
    stored = {piece for piece in pieces if checkpoint and checkpoint.file(piece).exists()}
    due = [piece for piece in pieces if piece not in stored]
    jobs, damaged = [plan.job for plan in plans], []
    started = {piece.scenario for piece in due}

    def recall(piece: Piece) -> Iterator[tuple[Piece, PartialSums]]:
        sums = checkpoint.read(piece) if checkpoint else None
        if sums is None or (run.estimates and "flag" not in sums):
            damaged.append(piece)
        else:
            yield piece, sums

    threads = run.threads or cores()
    if run.scheduler is None:
        pool = on_threads(jobs, run.estimates, threads, len(due) or len(pieces))
    else:
        pool = on_cluster(jobs, run.estimates, run.scheduler)
    total, done = (sum(p.stop - p.start for p in some) for some in (pieces, stored))
    waiting: dict[int, list[Piece]] = {}
    with pool as workers, progress_bar(total, done, run.progress) as advance:
        # A scenario's stored pieces are read beside its new ones, so that few are open at once.
        for piece in sorted(stored):
            if piece.scenario in started:
                waiting.setdefault(piece.scenario, []).append(piece)
            else:
                yield from recall(piece)
        for some in (due, damaged):
            for piece, sums in workers.run(bundles(some, sizes, threads)):
                if checkpoint:
                    checkpoint.write(piece, sums)
                advance((piece.stop - piece.start) * (some is due))
                yield piece, sums
                for old in waiting.pop(piece.scenario, ()):
                    yield from recall(old)


def execute(study: Study, plans: Sequence[Plan], run: Run) -> Simulation | None:
    replicates = study.replicates
    sizes: Sequence[int] = [piece_size(plan.job) for plan in plans]
    checkpoint = None if run.out is None else Checkpoint.open(run.out, plans, sizes)
    if checkpoint:
        plans, sizes = checkpoint.plans, checkpoint.sizes
    _check_size(plans, sizes, replicates, run)
    pieces = [
        Piece(scenario, start, min(start + size, replicates))
        for scenario, size in enumerate(sizes)
        for start in range(0, replicates, size)
    ]
    if checkpoint:
        checkpoint.start()
        for note in _notes(checkpoint, () if run.shard else pieces, replicates):
            print(f"jaxtag: {note}", file=sys.stderr)
    if checkpoint and run.shard:
        own, shards = run.shard
        checkpoint.note_shards(shards, replicates)
        for _ in _partial_sums(plans, sizes, pieces[own - 1 :: shards], checkpoint, run):
            pass
        return None

    collectors: dict[int, Collector] = {}
    summaries: dict[int, Summary] = {}
    for (at, start, stop), sums in _partial_sums(plans, sizes, pieces, checkpoint, run):
        if at not in collectors:
            collectors[at] = Collector(plans[at], run.estimates)
        collectors[at].add(start, stop, sums)
        if collectors[at].replicates == replicates:
            summaries[at] = collectors.pop(at).summary()
    return Simulation(study, plans, [summaries[at] for at in range(len(plans))])


def _as_begun(study: Study, out: Path | None) -> Study:
    """Pieces add up only if they are made alike, so a folder keeps the default it began with."""
    if out is None or not is_from_first_release(out):
        return study
    intervals = "wald" if study.intervals == "auto" else study.intervals
    return replace(study, intervals=intervals, _first_release=True)


@overload
def simulate(study: Study | PathLike, *, shard: None = None, **options: Any) -> Simulation: ...
@overload
def simulate(study: Study | PathLike, *, shard: str | tuple[int, int], **options: Any) -> None: ...
def simulate(  # type: ignore[misc]
    study: Study | PathLike,
    *,
    replicates: int | None = None,
    seed: int | None = None,
    estimates: bool = False,
    out: PathLike | None = None,
    shard: str | tuple[int, int] | None = None,
    scheduler: Any = None,
    threads: int | None = None,
    progress: bool | None = None,
) -> Simulation | None:
    """Draw data from each scenario's truth, fit them, and measure how the estimates behave.

    Parameters
    ----------
    study : Study or path
    replicates, seed : int, optional
        In place of the study's own.
    estimates : bool
        Keep every replicate's estimates, as the result's `estimates`.
    out : path, optional
        A folder for finished work. The same call resumes from it, or extends it.
    shard : str, optional
        As in ``"3/10"``: compute only the third of ten parts into `out`, and return None.
    scheduler : str or dask.distributed.Client, optional
        Run on a Dask cluster.
    threads : int, optional
        By default, one for each core.
    progress : bool, optional
        Show a progress bar. By default, only in a terminal.

    Returns
    -------
    Simulation
        Its measures depend on the seed and the scenario, and not on how the study was run.

    Raises
    ------
    InputError
        Before any work, with every problem in the study.
    """
    run = Run.of(
        out=out,
        shard=shard,
        scheduler=scheduler,
        threads=threads,
        estimates=bool(estimates),
        progress=progress,
    )
    study = _as_begun(overridden(study, replicates, seed), run.out)
    try:
        plans = plans_of(study._expand(), progress=run.progress)
    except InputError as error:
        if not any(name in line for name in study.search or () for line in error.problems):
            raise
        hint = "Only `design` runs the [search]. To simulate, give its numbers under [design]."
        raise InputError([*error.problems, hint]) from None
    return execute(study, [with_other_truths(plan) for plan in plans], run)
