"""Likelihood-ratio tests between two fits of the same data."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from jaxtag.engine.discrepancy import REPRODUCED
from jaxtag.engine.solve import solve
from jaxtag.inference.chi_square import chi_square_tail
from jaxtag.inference.fitting import run
from jaxtag.inference.parts import Part, gather
from jaxtag.inference.result import Fit
from jaxtag.inference.totals import (
    aligned,
    cell_keys,
    common_keys,
    group_numbers,
    overdispersion,
    totals,
)

TEST_COLUMNS = ["statistic", "df", "p_value", "note"]


def ratio_test(null: Fit, alternative: Fit, keys: Sequence[str], scale: np.ndarray) -> pd.DataFrame:
    """A row for each row of the alternative's `totals`."""
    full = totals(alternative, keys).reset_index(drop=True)
    simple = aligned(totals(null, keys), full, keys)
    statistic = (2 * (full["loglik"] - simple["loglik"]) / np.fmax(scale, 1.0)).to_numpy()
    df = (full["k"] - simple["k"]).to_numpy()
    on_bound = (full["status"] == "boundary") | (simple["status"] == "boundary")
    note = np.select(
        [np.isnan(statistic), ~(df > 0), statistic < -1e-6, on_bound],
        [
            "One of the fits has no answer.",
            "The models estimate the same number of parameters.",
            "The larger model fits worse, so they are not nested.",
            "An estimate is on a bound, so the P value is approximate.",
        ],
        "",
    )
    p_value = np.where(statistic < -1e-6, np.nan, chi_square_tail(statistic, df))
    statistic = np.where(statistic < -1e-6, statistic, np.maximum(statistic, 0.0))
    df_column = pd.array(df, dtype="Int64")
    return full[list(keys)].assign(statistic=statistic, df=df_column, p_value=p_value, note=note)


def is_nested(null: Fit, alternative: Fit) -> bool:
    """Whether the alternative can reproduce the null's expected counts exactly."""
    keys = cell_keys([null, alternative])

    def numbered(cells: pd.DataFrame) -> pd.DataFrame:
        return cells[keys].assign(_repeat=cells.groupby(group_numbers(cells, keys)).cumcount())

    source = numbered(null.cells).assign(expected=null.cells["expected"])
    for part in alternative._parts:
        sets, records = part.cells.expand(part.batch.design_of)
        own = part.frame(
            sets, part.cells.keys.take(records), {"counts": part.cells.name.take(records)}
        )
        means = numbered(own.reset_index(drop=True)).merge(source, how="left")["expected"]
        counts = part.batch.counts.copy()
        counts[sets, part.cells.column[records]] = means
        batch = part.batch.with_counts(counts, part.batch.design_of)
        refit = Part(batch, solve(batch), part.positions)
        if (refit.solution.answered & (refit.discrepancy.deviance > REPRODUCED)).any():
            return False
    return True


def model_tests(fit: Fit) -> pd.DataFrame:
    settings = replace(fit._settings, derive={}, intervals="wald")
    tests = () if fit._is_of_draws else fit.model.tests(fit._table)
    frames: list[pd.DataFrame] = []
    for name, *models in tests:
        simple, full = (run(model, model.table(fit._table), settings) for model in models)
        keys = common_keys([simple, full])
        frame = ratio_test(simple, full, keys, overdispersion(full, keys, settings.c_hat))
        frame.insert(len(keys), "test", name)
        frames.append(frame.set_axis([len(frames)] * len(frame)))
    return gather(frames, "test") if frames else pd.DataFrame(columns=["test", *TEST_COLUMNS])
