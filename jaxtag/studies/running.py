"""`simulate`: run a study's pieces, keep them if asked, and gather them."""

import sys
from collections.abc import Iterator, Sequence
from typing import Any, overload

import jaxtag
from jaxtag.engine.pieces import cores
from jaxtag.errors import InputError, abridged
from jaxtag.studies.folder import Folder
from jaxtag.studies.measures import Collector, Summary
from jaxtag.studies.pieces import Piece, Tally, piece_size
from jaxtag.studies.plan import Plan
from jaxtag.studies.planning import plans_of
from jaxtag.studies.progress import progress_bar
from jaxtag.studies.result import Simulation
from jaxtag.studies.run import Run
from jaxtag.studies.study import PathLike, Study, overridden
from jaxtag.studies.workers import on_cluster, on_threads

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


def _notes(folder: Folder, pieces: Sequence[Piece], replicates: int) -> Iterator[str]:
    if folder.release not in (None, jaxtag.__version__):
        yield (
            f"{folder.path} was begun by jaxtag {folder.release}, and its finished pieces are used "
            "as they are. For results from this release alone, choose a new folder."
        )
    if not (shards := folder.shards(replicates)):
        return
    absent = {at % shards for at, piece in enumerate(pieces) if not folder.file(piece).exists()}
    if named := [f"{shard + 1}/{shards}" for shard in sorted(absent)]:
        yield f"Missing or unfinished shards, which this run computes: {abridged(named, 50)}."


def _tallies(
    plans: Sequence[Plan], pieces: Sequence[Piece], folder: Folder | None, run: Run
) -> Iterator[tuple[Piece, Tally]]:
    """Every piece, from the folder where it is sound there, and otherwise computed and stored."""
    stored = {piece for piece in pieces if folder and folder.file(piece).exists()}
    due = [piece for piece in pieces if piece not in stored]
    jobs, damaged = [plan.job for plan in plans], []
    started = {piece.scenario for piece in due}

    def recall(piece: Piece) -> Iterator[tuple[Piece, Tally]]:
        tally = folder.read(piece) if folder else None
        if tally is None or (run.estimates and "flag" not in tally):
            damaged.append(piece)
        else:
            yield piece, tally

    if run.scheduler is None:
        pool = on_threads(jobs, run.estimates, run.threads or cores(), len(due) or len(pieces))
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
            for piece, tally in workers.run(some):
                if folder:
                    folder.write(piece, tally)
                advance((piece.stop - piece.start) * (some is due))
                yield piece, tally
                for old in waiting.pop(piece.scenario, ()):
                    yield from recall(old)


def execute(study: Study, plans: Sequence[Plan], run: Run) -> Simulation | None:
    replicates = study.replicates
    sizes: Sequence[int] = [piece_size(plan.job) for plan in plans]
    folder = None if run.out is None else Folder.open(run.out, plans, sizes)
    if folder:
        plans, sizes = folder.plans, folder.sizes
    _check_size(plans, sizes, replicates, run)
    pieces = [
        Piece(scenario, start, min(start + size, replicates))
        for scenario, size in enumerate(sizes)
        for start in range(0, replicates, size)
    ]
    if folder:
        folder.start()
        for note in _notes(folder, () if run.shard else pieces, replicates):
            print(f"jaxtag: {note}", file=sys.stderr)
    if folder and run.shard:
        own, shards = run.shard
        folder.note_shards(shards, replicates)
        for _ in _tallies(plans, pieces[own - 1 :: shards], folder, run):
            pass
        return None

    collectors: dict[int, Collector] = {}
    summaries: dict[int, Summary] = {}
    for (at, start, stop), tally in _tallies(plans, pieces, folder, run):
        if at not in collectors:
            collectors[at] = Collector(plans[at], run.estimates)
        collectors[at].add(start, stop, tally)
        if collectors[at].replicates == replicates:
            summaries[at] = collectors.pop(at).summary()
    return Simulation(study, plans, [summaries[at] for at in range(len(plans))])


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
    study = overridden(study, replicates, seed)
    try:
        plans = plans_of(study._expand(), progress=run.progress)
    except InputError as error:
        if not any(name in line for name in study.search or () for line in error.problems):
            raise
        hint = "Only `design` runs the [search]. To simulate, give its numbers under [design]."
        raise InputError([*error.problems, hint]) from None
    return execute(study, plans, run)
