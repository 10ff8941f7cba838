"""A study's precision and power, as tables and sentences.

Simulated and approximate figures come here in one shape. A frame of `values` has a row for each
scenario and value, with its name in `_name`. A frame of `tests` has a row for each scenario and
test, with its `power`. Both have the scenario in words in `_place`.
"""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd

from jaxtag.inference.summary.numerals import decimals, numeral
from jaxtag.studies.summary.results import Studied
from jaxtag.studies.summary.scenarios import scenario_columns
from jaxtag.tables.brief import Exhibit

#: The customary aim for a test.
ENOUGH_POWER = 0.8
#: Over this many rows, each parameter is shown by its worst values: on a screen, and in a report.
MAX_ROWS = {False: 12, True: 60}
SHARES = ("coverage", "power", "size", "assurance", "cv")
HEADERS = {"empirical_se": "actual se", "model_se": "reported se", "cv": "CV"}


def values_and_tests(rows: pd.DataFrame) -> tuple[pd.DataFrame, pd.DataFrame]:
    is_test = rows["test"].notna() if "test" in rows else pd.Series(False, rows.index)
    return rows[~is_test], rows[is_test]


def _texts(rows: pd.DataFrame, measure: str) -> list[str]:
    """A measure with its value's unit is given to the places that the value's error has."""
    if measure in SHARES:
        places = [3 if measure == "cv" else 2] * len(rows)
    else:
        errors = rows["se" if "se" in rows else "empirical_se"]
        own = errors.groupby(rows["parameter"]).transform(lambda each: decimals(each) - 1)
        places = own.clip(lower=0).astype(int).tolist()
    pairs = zip(rows[measure], places, strict=True)
    if measure == "bias":
        # A bias has a sign, so "<0.001" would not do for one that rounds to nothing.
        pairs = zip((round(value, own) for value, own in pairs), places, strict=True)
    return ["" if pd.isna(value) else numeral(value, own) for value, own in pairs]


def _worst(rows: pd.DataFrame, measures: list[str]) -> pd.DataFrame:
    """A row for each scenario and parameter: its lowest coverage, and the largest of the rest."""
    grouped = rows.groupby(["_place", "parameter"], sort=False)
    worst = grouped.head(1).copy()
    for name in measures:
        order = rows[name] if name == "coverage" else -rows[name].abs()
        first = rows.loc[order.sort_values().index].groupby(["_place", "parameter"]).head(1)
        worst[name] = worst[["_place", "parameter"]].merge(first)[name].to_numpy()
    sizes = grouped.size().to_numpy()
    names = np.where(sizes > 1, worst["parameter"] + " (worst of ", worst["_name"])
    worst["_name"] = [
        f"{n}{size})" if size > 1 else n for n, size in zip(names, sizes, strict=True)
    ]
    return worst


def value_table(
    result: Studied, values: pd.DataFrame, measures: list[str], caption: str, roomy: bool
) -> Iterator[Exhibit]:
    if values.empty:
        return
    measures = [name for name in measures if name in values and values[name].notna().any()]
    if len(values) > MAX_ROWS[roomy] and values.duplicated(["_place", "parameter"]).any():
        measures = [name for name in measures if name not in ("truth", "model_se", "estimate")]
        values = _worst(values, measures)
    order = {name: at for at, name in enumerate(values["_name"].unique())}
    values = values.sort_values("_name", key=lambda names: names.map(order), kind="stable")
    frame = scenario_columns(result, values)
    frame.insert(0, "value", values["_name"], allow_duplicates=True)
    texts = {HEADERS.get(name, name): _texts(values, name) for name in measures}
    yield Exhibit(caption, frame.assign(**texts))


def power_table(result: Studied, tests: pd.DataFrame, how: str) -> Iterator[Exhibit]:
    """A row for each scenario, and columns for each test."""
    if tests.empty:
        return
    tests = tests.assign(_nth=tests.groupby(["_place", "test"]).cumcount())
    rows = tests.drop_duplicates(["_place", "_nth"])
    frame = scenario_columns(result, rows)
    if rows["_nth"].any():
        frame["value"] = rows["_name"]
    asides = set()
    for test, own in tests.groupby("test", sort=False):
        own = rows[["_place", "_nth"]].merge(own, how="left")
        for measure in ("power", "size", "assurance"):
            # Where the null holds, the size is the power over again.
            if measure in own and own[measure].notna().any():
                if measure != "size" or (own["size"] - own["power"]).abs().max() > 0:
                    frame[str(test), measure] = _texts(own, measure)
                    asides.add(measure)
    caption = f"The power of each test, {how}."
    if "size" in asides:
        caption += " Size is how often it rejects a true null."
    if "assurance" in asides:
        caption += " Assurance allows for doubt about the truth."
    yield Exhibit(caption, frame)


def _at(row: Mapping[Any, Any], with_name: bool = False) -> str:
    where = ", ".join(filter(None, [row["_name"] if with_name else "", row["_place"]]))
    return f" ({where})" if where else ""


def span(rows: pd.DataFrame, measure: str, places: int | None = None) -> str:
    """For instance "is 0.2", or "ranges from 0.1 (5 years) to 0.2 (3 years)"."""
    known = rows[rows[measure].notna()].to_dict("records")
    if not known:
        return "has no value"
    named = rows["_name"].nunique() > 1 and measure != "power"
    least, most = (end(known, key=lambda row: row[measure]) for end in (min, max))
    places = decimals([least[measure]]) if places is None else places
    low, high = (numeral(row[measure], places) for row in (least, most))
    if low == high:
        return f"is {low}"
    return f"ranges from {low}{_at(least, named)} to {high}{_at(most, named)}"


def about_power(result: Studied, tests: pd.DataFrame) -> Iterator[str]:
    """The first test's power, away from any scenario in which its null holds."""
    if tests.empty:
        return
    name = tests["test"].iloc[0]
    rows = tests[tests["test"] == name]
    if "size" in rows and len(effects := rows[rows["size"] != rows["power"]]):
        rows = effects
    yield f"The power of the test {name} {span(rows, 'power', 2)}."
    tags = rows["scenario"].map(result.scenarios.set_index("scenario")["total_tags"])
    if tags.nunique() > 1:
        enough = tags[rows["power"] >= ENOUGH_POWER]
        if enough.empty:
            yield f"No scenario reaches a power of {ENOUGH_POWER}."
        else:
            row = rows.loc[enough.idxmin()].to_dict()
            yield (
                f"The fewest tags that reach a power of {ENOUGH_POWER} are {enough.min():,.0f} in "
                f"all{_at(row)}."
            )


def least_precise(values: pd.DataFrame) -> pd.DataFrame:
    """The rows of the value with the largest typical CV, which is the one that sets the design."""
    typical = values.groupby("_name", sort=False)["cv"].median().replace(np.inf, np.nan)
    name = typical.idxmax() if typical.notna().any() else values["_name"].iloc[0]
    return values[values["_name"] == name]
