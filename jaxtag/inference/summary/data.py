"""What a fit's table holds: the tags released, those returned, and the returns that went unused.

These are counted from the table's own rows. So a return counts once, in however many windows,
varied fits or pooled rates it takes part.
"""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from jaxtag.engine.problem import Floats
from jaxtag.inference.summary.numerals import label
from jaxtag.inference.summary.results import Fitted
from jaxtag.inference.summary.values import with_releases
from jaxtag.models.base import release_columns_of, tables_of
from jaxtag.tables.brief import Exhibit, counted, listed
from jaxtag.tabulation.tally import TALLY

#: The columns that the table of the data may go by, from the best.
BY = (
    "group", "release_region", "release_year", "gear", "period", "experiment", "division", "area",
    "reward",
)  # fmt: skip
MAX_ROWS = 24
#: The further frames that list what a model leaves out.
LEFT_OUT = {
    "left_out": "The returns that are left out",
    "dropped": "The experiments that are left out",
}


def _counts_in_use(fit: Fitted) -> dict[tuple[int, str], float]:
    """The count of each cell of the main table that some fit uses, by row and column."""
    used: dict[tuple[int, str], float] = {}
    problems = (problem for fitted in fit._fitted for problem in fitted.batch.problems)
    for block in (b for problem in problems for b in problem.counts.values() if not b.table):
        values, rows, columns = np.broadcast_arrays(block.values, block.rows, block.columns)
        real = (values > 0) & (rows >= 0)
        cells = zip(rows[real].tolist(), columns[real].tolist(), strict=True)
        for cell, value in zip(cells, values[real].tolist(), strict=True):
            used.setdefault(cell, value)
    return used


def _releases(fit: Fitted, returns: list[str]) -> Floats:
    """The tags of each row, or 0 where it repeats an earlier row's release."""
    table, columns = fit._table, release_columns_of(fit.model, fit._table)
    tags = np.nansum([table[name] for name in columns.counts], axis=0) * np.ones(len(table))
    # Each gear of a selectivity table lists the same release again.
    outcomes = ("gear",) if fit.model.kind == "selectivity" else columns.outcomes
    rows = table.to_frame().drop(columns=[*returns, *outcomes], errors="ignore")
    if columns.planted_marker in table:
        rows["planted"] = table[columns.planted_marker] == "planted"
    repeats = any(name in table for name in outcomes)
    return np.where(rows.duplicated() & repeats, 0.0, tags)


def _accounts(fit: Fitted) -> pd.DataFrame:
    """For each row of the table: `released`, `returned`, and how many of those were `fitted`."""
    table, used = fit._table, _counts_in_use(fit)
    named = [*table.series.values(), *(column for _, column in used)]
    returns = [name for name in dict.fromkeys(named) if name in table]
    place = {row: at for at, row in enumerate(table.rows.tolist())}
    fitted = np.zeros(len(table))
    for (row, _), count in used.items():
        fitted[place[row]] += count
    returned = np.nansum([table[name] for name in returns], axis=0) if returns else fitted
    return pd.DataFrame(
        {"released": _releases(fit, returns), "returned": returned, "fitted": fitted}
    )


def _counts_tags(fit: Fitted) -> bool:
    """Whether the table is of releases and their returns, and says where each count stands."""
    blocks = fit._fitted[0].batch.problems[0].counts.values()
    placed = any(np.any(np.asarray(block.rows) >= 0) for block in blocks if not block.table)
    has_releases = bool(release_columns_of(fit.model, fit._table).counts)
    return placed and has_releases and fit.model.kind != "holding" and not fit._is_of_draws


def data_in_words(fit: Fitted) -> str:
    """For instance "7,770 tags released and 869 returned"."""
    table = fit._table
    if fit._is_of_draws:
        return counted(fit.statistics["replicate"].nunique(), "replicate")
    if _counts_tags(fit):
        released, returned, fitted = _accounts(fit).sum()
        text = f"{counted(released, 'tag')} released and {returned:,.0f} returned"
        unused = returned - fitted
        return f"{text}, of which the model leaves out {unused:,.0f}" if unused >= 0.5 else text
    if fit.model.kind == "holding":
        return f"{table['held'].sum():,.0f} fish held, of which {table['died'].sum():,.0f} died"
    if fit.model.kind == "tag-loss":
        from jaxtag.models.tag_loss.schema import COUNTS

        fish = np.nansum([table[name] for name in COUNTS if name in table])
        return f"{fish:,.0f} double-tagged fish returned, {table['two_tags'].sum():,.0f} with both"
    return counted(len(table), "row")


def untabulated(fit: Fitted) -> str:
    """A sentence on the returns that never reached the table, if it came from `tabulate`."""
    # A second table's notes are among the main one's, and count other returns.
    others = {note for table in tables_of(fit.model).values() for note in table.notes}
    for note in fit._table.notes:
        if note not in others and (found := TALLY.fullmatch(note)):
            return "Tabulating left out {lost} of the {total} returns on record: {reasons}.".format(
                **found.groupdict()
            )
    return ""


def further_tables(fit: Fitted) -> str:
    """A sentence on the second tables, if the model has any."""
    tables = tables_of(fit.model).items()
    each = [f"{name} from {table.source} ({counted(len(table), 'row')})" for name, table in tables]
    return f"The model also takes {listed(each)}." if each else ""


def data_table(fit: Fitted) -> Iterator[Exhibit]:
    """The releases and returns by cohort, group or area: as finely as `MAX_ROWS` allows."""
    if not _counts_tags(fit):
        return
    facts, keys = with_releases(fit._table.to_frame(), fit._table), list[str]()
    for key in dict.fromkeys([*fit._settings.by, *BY]):
        if key in facts and not (key == "gear" and "release_year" in facts):
            before = len(facts[keys].drop_duplicates()) if keys else 1
            if before < len(facts[[*keys, key]].drop_duplicates()) <= MAX_ROWS:
                keys.append(key)
    if fit.model.kind == "selectivity":
        # The gears share their releases, so no gear has a number released of its own.
        keys = [key for key in keys if key != "gear"]
    if not keys:
        return
    sums = _accounts(fit).groupby([facts[key] for key in keys], dropna=False).sum()
    keys = [key.replace("_", " ") for key in keys]
    frame = sums.index.to_frame(index=False).map(label).set_axis(keys, axis=1)
    frame.loc[len(frame)] = ["all", *[""] * (len(keys) - 1)]
    released, returned, fitted = np.vstack([sums, sums.sum()]).T
    frame["released"], frame["returned"] = ([f"{n:,.0f}" for n in c] for c in (released, returned))
    shares = zip(returned, released, strict=True)
    frame["share returned"] = [f"{back / out:.1%}" if out else "" for back, out in shares]
    if (unused := returned - fitted).max() >= 0.5:
        frame["returns left out"] = [f"{n:,.0f}" for n in unused]
    yield Exhibit(f"Tags released and returned, by {listed(keys)}.", frame)


def left_out_tables(fit: Fitted) -> Iterator[Exhibit]:
    for name, what in LEFT_OUT.items():
        if len(frame := fit.details.get(name, pd.DataFrame())):
            headers = [str(column).replace("_", " ") for column in frame]
            yield Exhibit(f"{what} (`{name}`).", frame.set_axis(headers, axis=1), True)
