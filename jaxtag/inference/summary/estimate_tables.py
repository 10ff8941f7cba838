"""Estimates laid out for reading: single values in a list, yearly ones as years by groups, and
many fits by their medians.
"""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from jaxtag.inference.labels import name_of
from jaxtag.inference.summary.numerals import (
    SIGNS,
    decimals,
    interval,
    label,
    numeral,
    quoted,
)
from jaxtag.inference.summary.values import MANY, ByName, Values, with_releases
from jaxtag.models.facts import COMMON_LABELS
from jaxtag.tables.brief import Exhibit, listed
from jaxtag.tables.table import natural_order

#: The keys that run down a table, from the best.
DOWN = ("year", "length", "pulse", "time", "age", "cohort", "first_year")
#: A parameter with no more rows than this, and no key of `DOWN`, is listed with the single values.
FEW = 4
#: The most columns that fit side by side, by what stands beside each estimate.
ACROSS = {"interval": 4, "se": 6, "": 12}
#: The columns of one table: each header, and the text of each row that it has.
Columns = dict[tuple[str, ...], dict[tuple[Any, ...], str]]


def grouped(rows: pd.DataFrame, keys: Sequence[str]) -> list[tuple[dict[str, Any], pd.DataFrame]]:
    if not keys:
        return [({}, rows)]
    found = rows.groupby(list(keys), sort=False, dropna=False, observed=True)
    return [(dict(zip(keys, level, strict=True)), own) for level, own in found]


def _is_code(value: Any) -> bool:
    """Whether a label alone could be taken for a parameter or a number, as sex F or area 3 can."""
    if not isinstance(value, str) or not value.isascii():
        return False
    return len(value) <= 2 or value[0].isdigit() or value in COMMON_LABELS


def _with_key(key: str, value: Any) -> str:
    if _is_code(value) or key in ("season", "pulse", "age"):
        return f"{key} {label(value)}"
    is_word = isinstance(value, str) and value not in ("year", "constant")
    return label(value) if is_word or key == "year" else f"{key} = {label(value)}"


def named(level: Mapping[str, Any]) -> str:
    """For instance "trap, sex F, M = 0.2". Only a word or a year can do without its key."""
    return ", ".join(_with_key(key, value) for key, value in level.items() if not pd.isna(value))


def value_name(parameter: str, level: Mapping[str, Any]) -> str:
    """For instance "F[1960]", or "M (sex F)" where M[F] would read as two parameters."""
    if any(_is_code(value) and value.isalpha() for value in level.values()):
        return f"{parameter} ({named(level)})"
    return name_of(parameter, level.values())


def usable(rows: pd.DataFrame) -> pd.DataFrame:
    """The rows whose estimates mean something."""
    return rows[rows["estimate"].notna() & ~rows["flag"].isin(["not_identified", "fixed"])]


def quartiles(rows: pd.DataFrame) -> list[float]:
    estimates = usable(rows)["estimate"]
    # Interpolating towards an infinite estimate gives NaN.
    with np.errstate(invalid="ignore"):
        smooth = estimates.quantile([0.25, 0.5, 0.75])
    return list(smooth.fillna(estimates.quantile([0.25, 0.5, 0.75], interpolation="nearest")))


def _singles(values: Values, found: ByName) -> Exhibit:
    records = []
    for name, rows in found.items():
        keys = values.keys(rows)
        for row in rows.to_dict("records"):
            places = decimals([row["estimate"] or row["upper"]])
            records.append(
                {
                    "parameter": value_name(name, {key: row[key] for key in keys}),
                    "estimate": quoted(row, places, ""),
                    values.error: "" if pd.isna(row["se"]) else numeral(row["se"], places),
                    "interval": interval(row, places),
                    "meaning": values.meaning(name),
                }
            )
    return Exhibit(
        f"{values.what}, with {values.errors} and {values.intervals}.", pd.DataFrame(records)
    )


def _keys_down(values: Values, rows: pd.DataFrame) -> tuple[str, ...]:
    keys = values.keys(rows)
    down = [key for key in DOWN if key in keys and rows[key].nunique() > 1][:1]
    if down == ["year"] and "season" in keys:
        down.append("season")
    down = down or [key for key in keys if key not in values.contrasts] or keys
    across = [key for key in keys if key not in down]
    return tuple(down if len(grouped(rows, across)) <= ACROSS[""] else keys)


def _columns(values: Values, found: ByName, down: Sequence[str], beside: str) -> Columns:
    columns: Columns = {}
    for name, rows in found.items():
        places = decimals(usable(rows)["estimate"])
        for level, own in grouped(rows, [key for key in values.keys(rows) if key not in down]):
            header = (name, *filter(None, (named({key: level[key]}) for key in level)))
            columns[header] = {
                tuple(None if pd.isna(row[key]) else row[key] for key in down): quoted(
                    row, places, beside
                )
                for row in own.to_dict("records")
            }
    return columns


def _frame(down: Sequence[str], columns: Columns) -> pd.DataFrame:
    levels = list(dict.fromkeys(level for cells in columns.values() for level in cells))
    levels.sort(key=lambda level: list(map(natural_order, level)))
    keys = {(key,): [label(level[at]) for level in levels] for at, key in enumerate(down)}
    cells = {header: [own.get(level, "") for level in levels] for header, own in columns.items()}
    frame = pd.DataFrame(list(zip(*keys.values(), *cells.values(), strict=True)))
    return frame.set_axis(pd.Index([*keys, *cells], tupleize_cols=False), axis=1)


def _about(values: Values, names: Sequence[str]) -> str:
    meanings = ((name, values.meaning(name)) for name in dict.fromkeys(names))
    return listed([f"{name} ({meaning})" if meaning else name for name, meaning in meanings])


def _grids(values: Values, found: ByName, down: Sequence[str], roomy: bool) -> Iterator[Exhibit]:
    """The report goes on in a further table, where the screen gives up the intervals."""
    size = len(_columns(values, found, down, ""))
    beside = "interval" if roomy else next((b for b, most in ACROSS.items() if size <= most), "")
    columns = _columns(values, found, down, beside)
    brackets = {"interval": f"with {values.intervals}", "se": f"with {values.errors}"}
    parts: list[list[tuple[str, ...]]] = [[]]
    for name in found:
        own = [header for header in columns if header[0] == name]
        # A parameter's groups stay together, in as few tables as will hold them.
        if parts[-1] and len(parts[-1]) + len(own) > ACROSS[beside]:
            parts.append([])
        each = -(-len(own) // -(-len(own) // ACROSS[beside]))
        parts[-1] += own[:each]
        parts += [own[at : at + each] for at in range(each, len(own), each)]
    before = ""
    for headers in parts:
        what = _about(values, [header[0] for header in headers])
        beside_each = brackets.get(beside, "without their intervals")
        caption = f"{values.what} of {what} by {listed(down)}, {beside_each}."
        caption, before = "Continued. " * (what == before) + caption, what
        # The caption names a lone parameter, so its groups need not each repeat it.
        skip = len({header[0] for header in headers}) == 1 and len(headers) > 1
        yield Exhibit(caption, _frame(down, {header[skip:]: columns[header] for header in headers}))


def _spread(values: Values, found: ByName) -> Exhibit:
    records = []
    for name, rows in found.items():
        kept = [key for key in values.keys(rows) if key not in values.pooled(rows)]
        places = decimals(usable(rows)["estimate"])
        for level, own in grouped(rows, kept):
            estimates = usable(own)["estimate"]
            low, median, high = (numeral(each, places) for each in quartiles(own))
            ends = (numeral(end, places) for end in (estimates.min(), estimates.max()))
            lacking = len(own) - len(estimates) - (own["flag"] == "fixed").sum()
            records.append(
                {"parameter": name}
                | {key: label(level.get(key)) for key in values.keys(values.frame) if key in kept}
                | {"estimates": len(estimates), "median": median}
                | {"middle half": f"{low} to {high}", "range": " to ".join(ends)}
                | {"on a bound": label(int((own["flag"] == "boundary").sum()) or None)}
                | {"no answer or not identified": label(int(lacking) or None)}
            )
    frame = pd.DataFrame(records)
    counts = list(frame.loc[:, "estimates":"no answer or not identified"])
    frame = frame[[*(name for name in frame if name not in counts), *counts]]
    over = listed(values.pooled(next(iter(found.values()))))
    return Exhibit(f"The spread of the {values.what.lower()}, one for each {over}.", frame)


def _by_area_and_period(values: Values, name: str, rows: pd.DataFrame) -> Iterator[Exhibit]:
    """Myers, Barrowman and Hoenig's Figure 2 as a table."""
    keys = values.keys(rows)
    if "experiment" not in keys or rows["experiment"].duplicated().any():
        return
    rows = with_releases(usable(rows), values.fits[0]._table)
    places = [key for key in ("division", "area") if key in rows and rows[key].nunique() <= MANY]
    if "date" not in rows or rows["date"].dtype.kind != "M" or rows["date"].isna().all():
        return
    years = rows["date"].dt.year
    span = next(n for n in (1, 2, 5, 10, 20, 50, 2000) if (years // n).nunique() <= ACROSS["se"])
    digits, columns = decimals(rows["estimate"]) - 1, Columns()
    for start, period in rows.groupby(years // span * span):
        first, last = max(start, years.min()), min(start + span - 1, years.max())
        header = f"{first:.0f}" if first == last else f"{first:.0f}-{last:.0f}"
        columns[(header,)] = {
            tuple(level.values()): f"{numeral(quartiles(own)[1], max(digits, 0))} ({len(own)})"
            for level, own in grouped(period, places[:1])
        }
    by = listed([*places[:1], "year of release"])
    caption = f"The median {name} by {by}, with the number of experiments."
    yield Exhibit(caption, _frame(places[:1], columns))


def _with_footnote(exhibit: Exhibit) -> Exhibit:
    cells = exhibit.frame.to_numpy().ravel()
    ends = {cell[-1:] for cell in cells if isinstance(cell, str)}
    notes = (f" {sign} {meaning}." for sign, meaning in SIGNS.values() if sign in ends)
    return exhibit._replace(caption=exhibit.caption + "".join(notes))


def estimate_tables(values: Values, roomy: bool) -> list[Exhibit]:
    """The tables of the main parameters, and of those that restate them if there is room."""
    found = dict(values.main)
    if roomy and "window" not in values.contrasts:
        found |= values.further
    singles: ByName = {}
    pooled: ByName = {}
    grids: dict[tuple[str, ...], ByName] = {}
    for name, rows in found.items():
        # F[0.1] would not say that 0.1 is a varied M, so such keys get columns of their own.
        needs_header = {*DOWN, *values.contrasts} & {*values.keys(rows)}
        if values.pooled(rows):
            pooled[name] = rows
        elif len(rows) == 1 or (len(rows) <= FEW and not needs_header):
            singles[name] = rows
        else:
            grids.setdefault(_keys_down(values, rows), {})[name] = rows
    tables = [_singles(values, singles)] if singles else []
    if pooled:
        tables.append(_spread(values, pooled))
        for name in list(pooled)[: 2 if roomy else 1]:
            tables += _by_area_and_period(values, name, pooled[name])
    for down, own in grids.items():
        tables += _grids(values, own, down, roomy)
    return list(map(_with_footnote, tables))
