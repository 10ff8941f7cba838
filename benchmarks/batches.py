"""Batches of each model, drawn from a fit of its example: jaxtag beside the SciPy reference."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

import jaxtag as jt
from benchmarks.processes import serve
from benchmarks.reference import (
    brownie,
    migration,
    optimise,
    selectivity,
    single_release,
    stock_size,
    tag_loss,
)
from benchmarks.timing import check_agreement, compile_time, median_time, timed


class Case(NamedTuple):
    model: jt.Model
    table: pd.DataFrame
    reference: Callable[[pd.DataFrame], optimise.Likelihood]
    replicates: int
    checked: int  # the replicates that SciPy fits too
    parameters: Sequence[str] = ()  # in the reference's order, if it has the same ones


def _selectivity(experiments: int, replicates: int, checked: int) -> Case:
    table = jt.example("selectivity").query("gear == 'otter'").drop(columns=["gear", "period"])
    table = table[table["experiment"].isin(table["experiment"].unique()[:experiments])]
    return Case(jt.Selectivity(), table, selectivity.likelihood, replicates, checked)


def _stock_size() -> Case:
    known = {"catch": jt.example("placentia-catch"), "shedding": 0.876, "tagging_mortality": 0.05}
    reference = partial(stock_size.likelihood, **known)
    return Case(jt.StockSize(**known), jt.example("placentia-returns"), reference, 200_000, 100)


def _migration() -> Case:
    known = {"shedding": 0.1, "early_shedding": 0.45, "reporting": 0.7, "double_reporting": 0.8}
    known |= {"moves": jt.example("migration-moves")}
    reference = partial(migration.likelihood, **known)
    return Case(jt.Migration(**known), jt.example("migration"), reference, 10_000, 30)


CASES: dict[str, Callable[[], Case]] = {
    "single release": lambda: Case(
        jt.SingleRelease(M=0.2),
        jt.example("cod"),
        single_release.likelihood,
        7937,
        4,
        ["theta", "u"],
    ),
    "Brownie": lambda: Case(
        jt.Brownie(), jt.example("lake-trout"), brownie.likelihood, 20_000, 40, ["S", "f"]
    ),
    "selectivity, 20 experiments": lambda: _selectivity(20, 5000, 30),
    "selectivity, 137 experiments": lambda: _selectivity(137, 300, 3),
    "tag loss": lambda: Case(
        jt.TagLoss(),
        jt.example("placentia-double-tags"),
        tag_loss.likelihood,
        200_000,
        200,
        ["retention", "shedding"],
    ),
    "stock size": _stock_size,
    "migration": _migration,
}


def _as_rows(fit: jt.Fit, parameters: Sequence[str]) -> Any:
    """The fits by replicate and then by data set, laid out for `check_agreement`."""
    order = np.argsort(fit.statistics["replicate"].to_numpy(), kind="stable")
    own = fit.estimates[fit.estimates["parameter"].isin(parameters)]
    columns = [
        own[name].to_numpy().reshape(len(order), len(own) // len(order))
        for name in ("estimate", "se")
    ]
    return np.column_stack([fit.statistics["loglik"], *columns])[order]


def measure(name: str, with_scipy: str = "") -> dict[str, float]:
    case = CASES[name]()
    compiling = compile_time(lambda: jt.fit(case.model, case.table))
    fitted = jt.fit(case.model, case.table)
    draws, fits = fitted.simulate(case.replicates), case.replicates * len(fitted.statistics)
    seconds = median_time(lambda: jt.fit(case.model, draws, c_hat=1, intervals="wald"))
    framed = timed(lambda: jt.fit(case.model, draws, c_hat=1, intervals="wald").estimates)[0]
    figures = {
        "fits": fits,
        "each": seconds / fits,
        "framed": framed / fits,
        "compiling": compiling,
    }
    figures["parameters"] = int(fitted.statistics["k"].max())
    if with_scipy:
        sample = fitted.simulate(case.checked)
        tables = [sample.table(replicate + 1) for replicate in range(case.checked)]
        if len(fitted.statistics) > 1:
            tables = [own for table in tables for _, own in table.groupby("experiment")]
        likelihoods = [case.reference(table) for table in tables]
        seconds, found = timed(lambda: [optimise.fit(own) for own in likelihoods])
        ours = _as_rows(jt.fit(case.model, sample, c_hat=1, intervals="wald"), case.parameters)
        theirs = np.array([[own.loglik, *own.x, *own.se] for own in found])
        check_agreement("SciPy", ours, theirs)
        figures["scipy"] = seconds / len(found)
    return figures


if __name__ == "__main__":
    serve({"measure": measure})
