"""`sample`: fit each data set, and run Markov chains from there."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from jaxtag.engine import nuts
from jaxtag.engine.backend.compiler import compiled
from jaxtag.engine.batch import Batch
from jaxtag.engine.layout import spans
from jaxtag.engine.problem import Floats
from jaxtag.engine.solver.laplace.marginal import Care
from jaxtag.engine.solver.laplace.modes import Along
from jaxtag.engine.solver.objective import Objective
from jaxtag.engine.solver.solve import solve
from jaxtag.engine.solver.status import Status
from jaxtag.engine.threads import cores, in_threads
from jaxtag.errors import InputError
from jaxtag.inference.fit import Fit, batches_of, prepared
from jaxtag.inference.fitted_batch import FittedBatch
from jaxtag.inference.posteriors.chains import Sampling, sample_one
from jaxtag.inference.posteriors.posterior import DataSet, Posterior
from jaxtag.inference.priors import Assigned, assigned
from jaxtag.inference.progress import progress_bar
from jaxtag.inference.uncertainty.bootstrap import streams
from jaxtag.models.base import Model, shared_option
from jaxtag.models.options import number, optional, parse_all, switch

# The whitening is a dense matrix, which every gradient passes through.
MAX_DIMENSIONS = 1000
# The numbers that the draws of one call may hold, at 8 bytes each.
MAX_NUMBERS = 100_000_000


def _keeping(
    batch: Batch, priors: Sequence[Sequence[Assigned]], keeps: Callable[[Assigned], bool]
) -> Batch:
    """The batch with only some of each problem's priors. It compiles nothing new."""
    inputs, where = batch.inputs.copy(), spans(batch.layout.inputs)
    places = {entry.name: entry.size for entry in batch.layout.maps}
    for row, own in zip(inputs, priors, strict=True):
        for target in (each.target for each in own if not keeps(each)):
            table = row[where[f".prior.{target.parameter}"]]
            table[target.place :: places[target.parameter]] = 0.0
    return replace(batch, inputs=inputs)


def _check_size(batches: Sequence[Batch], sampling: Sampling) -> None:
    if (most := max(batch.layout.point_size for batch in batches)) > MAX_DIMENSIONS:
        raise InputError(
            f"One posterior would have {most:,} parameters and random effects, and the limit is "
            f"{MAX_DIMENSIONS:,}. Use `fit`, or split the table with `by`."
        )
    each = sum(len(batch) * (len(batch.ranges[0]) + batch.layout.point_size) for batch in batches)
    if (size := each * sampling.chains * sampling.draws) > MAX_NUMBERS:
        raise InputError(
            f"The draws would hold {size:,} numbers, and the limit is {MAX_NUMBERS:,}. Take fewer "
            "draws, or fewer data sets at a time."
        )


def _sample_batch(
    whole: FittedBatch, sampling: Sampling, count: Callable[[int], None]
) -> list[DataSet]:
    """`whole` is the fit under the user's priors alone, of a batch that has the defaults too."""
    batch, settings = whole.batch, whole.settings
    priors = [assigned(problem, sampling.priors, True) for problem in batch.problems]
    start = solve(_keeping(batch, priors, lambda p: p.prior.has_mode), threads=settings.threads).x
    box = Objective(batch, care=Care.value).at(start)[1]
    own_streams, threads = streams(settings.seed, whole.keys()), settings.threads or cores()
    # The threads go to the data sets, or else to the chains. Neither changes a draw.
    outer, inner = (threads, 1) if len(batch) >= threads else (1, threads)

    def one(row: int) -> DataSet:
        own = DataSet(whole, row, priors[batch.problem_of[row]], None)
        if own.status == Status.no_data:
            count(sampling.chains * (nuts.WARM_UP + sampling.draws))
            return own
        bounds: tuple[Floats, Floats] = box.lower[row], box.upper[row]
        first: Floats = start[row]
        given = own.priors, sampling, settings.level, own_streams[row], inner, count
        return own._replace(
            sampled=sample_one(batch.take([row]), first, bounds, own.columns, *given)
        )

    return in_threads(one, range(len(batch)), outer)


def sample(
    model: Model,
    data: Any,
    *,
    priors: Mapping[str, str] | None = None,
    chains: int = 4,
    draws: int = 1000,
    seed: int = 0,
    family: str | None = None,
    by: str | Sequence[str] | None = None,
    derive: Mapping[str, str | Callable[[dict[str, Any]], Any]] | None = None,
    level: float = 0.95,
    threads: int | None = None,
    progress: bool | None = None,
    recode: Mapping[str, Mapping[Any, Any]] | None = None,
    where: Mapping[str, Any] | None = None,
    ignore: str | Sequence[str] | None = None,
    missing: str | Sequence[Any] | None = None,
) -> Posterior:
    """Sample the posterior of a model for every data set in a table, by the No-U-Turn Sampler.

    Parameters
    ----------
    model : Model
    data : DataFrame, path or Draws
    priors : dict, optional
        Densities on the parameters' own scales, as in ``{"M": "lognormal(0.2, 0.3)"}``. Every other
        parameter gets a proper default, which the result lists.
    chains, draws : int
        Each chain keeps `draws` draws, after a warm-up of 500.
    seed : int
        The same seed gives the same draws, whatever the threads or the other data sets.
    progress : bool, optional
        Whether to show a bar. By default only a terminal gets one.
    family, by, derive, level, threads, recode, where, ignore, missing : optional
        As for `fit`.

    Returns
    -------
    Posterior
        Chains that diverge or mix badly get a status that says so, and never raise.

    Raises
    ------
    InputError
        Before any sampling, with every problem in the table or the options.
    """
    given = {
        "chains": (number(1, 64, whole=True), chains),
        "draws": (number(10, 1e6, whole=True), draws),
        "progress": (optional(switch), progress),
    }
    chains, draws, progress = parse_all(given).values()
    options = {"by": by, "derive": derive, "level": level, "seed": seed, "threads": threads}
    coding = {"recode": recode, "where": where, "ignore": ignore, "missing": missing}
    model, data, settings = prepared(model, data, family, priors, options, coding)
    settings = replace(settings, c_hat=None)
    sampling = Sampling(chains, draws, shared_option(model, "priors") or {})
    table, placed = batches_of(model, data, settings, default_priors=True)
    _check_size([batch for batch, _ in placed], sampling)

    def own_fit(batch: Batch, place: Mapping[str, Any]) -> FittedBatch:
        """Under the user's priors alone, which shows what only the defaults determine."""
        every = [assigned(problem, sampling.priors, True) for problem in batch.problems]
        own = _keeping(batch, every, lambda each: bool(each.key) and each.prior.has_mode)
        steps: list[Callable[[], Any]] = [
            lambda: solve(own, threads=settings.threads),
            lambda: (nuts.compiled_run(batch.layout), compiled(Along(batch.layout))),
        ]
        solution = in_threads(lambda step: step(), steps, settings.threads)[0]
        return FittedBatch(batch, solution, settings, **place)

    total = sum(len(batch) for batch, _ in placed) * chains * (nuts.WARM_UP + draws)
    with progress_bar(total, 0, progress, "transitions") as count, np.errstate(all="ignore"):
        fitted = [own_fit(*own) for own in placed]
        data_sets = [own for each in fitted for own in _sample_batch(each, sampling, count)]
    return Posterior(Fit(model, table, fitted), sampling, data_sets)
