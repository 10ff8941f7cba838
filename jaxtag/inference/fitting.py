"""`fit`: from a model and a table to a result."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from itertools import product
from math import prod
from typing import Any

import numpy as np

from jaxtag.engine.batch import group
from jaxtag.engine.problem import Problem
from jaxtag.engine.solve import SOLVERS, solve
from jaxtag.errors import InputError
from jaxtag.inference.draws import Draws
from jaxtag.inference.expressions import with_derived
from jaxtag.inference.own_models import check_equations
from jaxtag.inference.parts import Part
from jaxtag.inference.result import Fit
from jaxtag.inference.settings import C_HAT, SEED, THREADS, Settings, parse_level
from jaxtag.models.base import Model, build, tables_of
from jaxtag.models.options import choice, items, label_of, number, optional, parse_all
from jaxtag.models.posing import idle_columns, pose
from jaxtag.tables.headers import find
from jaxtag.tables.table import Table, natural_order

MAX_VARIED = 10_000
#: Columns of the results, which a key of the user's must not shadow.
RESERVED = (
    "parameter estimate se lower upper flag status loglik k aic aicc deviance df c_hat iterations "
    "note observed expected"
).split()


def _mapping(value: Any) -> dict[str, Any]:
    if value is not None and not isinstance(value, Mapping):
        raise ValueError("must be a dict")
    return dict(value or {})


def _varied(model: Model, vary: Mapping[str, Any]) -> Iterator[tuple[dict[str, Any], Model]]:
    """The model at each combination of the varied options, and the keys that label it."""
    lists = {name: [v] if isinstance(v, str) else items(v) for name, v in vary.items()}
    if not 0 < prod(map(len, lists.values())) <= MAX_VARIED:
        raise InputError(f"`vary` must give from 1 to {MAX_VARIED:,} combinations of values.")
    seen = set()
    for values in product(*lists.values()):
        varied = build(model, dict(zip(lists, values, strict=True))) if lists else model
        settings = {name: getattr(varied, name) for name in lists}
        labels = {n: "None" if v is None else label_of(v) for n, v in settings.items()}
        if (combination := tuple(labels.values())) in seen:
            listed = ", ".join(f"{name} = {label}" for name, label in labels.items())
            raise InputError(f"`vary` gives {listed} twice.")
        seen.add(combination)
        yield labels, varied


def problems_of(model: Model, table: Table, settings: Settings) -> list[Problem]:
    """Every problem that the settings pose, ascending by key."""
    problems = [
        replace(problem, keys={**problem.keys, **keys}) if keys else problem
        for keys, varied in _varied(model, settings.vary)
        for problem in pose(varied, table if varied is model else varied.table(table), settings.by)
    ]
    check_equations(problems[0])
    problems = [with_derived(problem, settings.derive) for problem in problems]
    if settings.vary:
        problems.sort(key=lambda problem: [*map(natural_order, problem.keys.values())])
    named = [*problems[0].keys, *(key for q in problems[0].quantities for key in q.keys)]
    if clash := [name for name in named if name in RESERVED]:
        raise InputError(f"The results have a column {clash[0]!r} of their own: rename yours.")
    return problems


def run(model: Model, data: Table | Draws, settings: Settings) -> Fit:
    table = data._table if isinstance(data, Draws) else data

    def structures(problem: Problem) -> tuple[str | None, ...]:
        """Varied numbers share a batch. Varied structures do not: padding would confuse them."""
        labels = (problem.keys[name] for name in settings.vary)
        return tuple(label if isinstance(label, str) else None for label in labels)

    parts = []
    for batch, positions in group(problems_of(model, table, settings), apart=structures):
        replicate = None
        if isinstance(data, Draws):
            batch, replicate = data._fill(batch), np.tile(np.arange(1, len(data) + 1), len(batch))
        solution = solve(batch, solver=settings.solver, threads=settings.threads)
        parts.append(Part(batch, solution, positions, replicate))
    return Fit(model, table, settings, parts)


def fit(
    model: Model,
    data: Any,
    *,
    by: str | Sequence[str] | None = None,
    vary: Mapping[str, Sequence[Any]] | None = None,
    derive: Mapping[str, str | Callable[[dict[str, Any]], Any]] | None = None,
    intervals: str = "wald",
    level: float = 0.95,
    c_hat: float | str | None = None,
    solver: str = "newton",
    replicates: int = 1000,
    seed: int = 0,
    threads: int | None = None,
) -> Fit:
    """Fit a model to every data set in a table.

    Parameters
    ----------
    model : Model
        For instance ``SingleRelease(M=0.2)``.
    data : DataFrame, path or Draws
    by : str or list of str, optional
        Columns whose values are fitted apart, in one batch.
    vary : dict, optional
        Options to refit at several values, as in ``{"M": [0.1, 0.2]}``. Each adds a key column.
    derive : dict, optional
        Further values to report, by name: an expression such as ``"F[1962] / F[1960]"``, or a
        function of a dict that holds each parameter's estimates.
    intervals : {"wald", "profile", "bootstrap"}
    level : float
        The intervals' coverage.
    c_hat : float or {"pearson", "deviance", "fletcher", "bootstrap"}, optional
        Scale errors and intervals by this overdispersion, or by 1 if it is less.
    solver : {"newton", "bfgs"}
    replicates, seed : int
        For the bootstrap.
    threads : int, optional
        By default, one for each core.

    Returns
    -------
    Fit
        A data set that has no answer gets a status that says so, and never raises.

    Raises
    ------
    InputError
        Before any fitting, with every problem in the table or the options.
    """
    if not isinstance(model, Model) or not hasattr(model, "schema"):
        raise InputError(
            "The first argument must be a model, such as jt.SingleRelease(M=0.2), or your own "
            "with a `schema`."
        )
    c_hat = model.default_c_hat if c_hat is None else c_hat
    if isinstance(data, Draws) and by is None:
        by = data._by
    given = {
        "by": (lambda by: (by,) if isinstance(by, str) else tuple(items(by or ())), by),
        "vary": (_mapping, vary),
        "derive": (_mapping, derive),
        "intervals": (choice("wald", "profile", "bootstrap"), intervals),
        "level": (parse_level, level),
        "c_hat": (optional(C_HAT), c_hat),
        "solver": (choice(*SOLVERS), solver),
        "replicates": (number(2, 1e6, whole=True), replicates),
        "seed": (SEED, seed),
        "threads": (optional(THREADS), threads),
    }
    settings = Settings(**parse_all(given), c_hat_block=model.c_hat_block)
    if not isinstance(data, Draws):
        table = model.table(data)
        # Checking gives a declared column its declared name, and the user may know only their own.
        found = {name: find(str(name), list(table.columns)) for name in settings.by}
        by = [same[0] if len(same) == 1 else name for name, same in found.items()]
        settings = replace(settings, by=tuple(by))
        further = (note for other in tables_of(model).values() for note in other.notes)
        notes = (*table.notes, *further, *idle_columns(model, table, settings.by))
        data = replace(table, notes=tuple(dict.fromkeys(notes)))
    return run(model, data, settings)
