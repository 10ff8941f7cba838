"""The main estimates in a sentence each."""

import pandas as pd

from jaxtag.inference.summary.estimate_tables import grouped, named, quartiles, usable
from jaxtag.inference.summary.numerals import SIGNS, Row, decimals, has_interval, interval, numeral
from jaxtag.inference.summary.values import DISPERSIONS, Values
from jaxtag.tables.brief import counted, listed

#: What one estimate is of, by the key that is pooled.
UNITS = {"experiment": "experiment", "replicate": "replicate", "first_year": "window"}
OF_EFFECTS = ("mean", "sd")


def _with_interval(values: Values, name: str, row: Row) -> str:
    places = decimals([row["estimate"] or row["upper"]])
    level = f"{100 * values.fits[0]._settings.level:g}% interval"
    asides = [SIGNS[row["flag"]][1].removeprefix("is ")] if row["flag"] in SIGNS else []
    if has_interval(row):
        asides.append(f"{level} {interval(row, places)}")
    text = numeral(row["estimate"], places) + values.unit(name)
    return f"{text} ({'; '.join(asides)})" if asides else text


def _of_many(values: Values, name: str, rows: pd.DataFrame) -> str:
    pooled, places = values.pooled(rows), decimals(usable(rows)["estimate"])
    units = counted(len(usable(rows)[pooled].drop_duplicates()), UNITS.get(pooled[-1], "fit"))
    kept = [key for key in values.keys(rows) if key not in pooled and rows[key].nunique() > 1]
    if not kept:
        low, median, high = (numeral(each, places) for each in quartiles(rows))
        return (
            f"{values.title(name)} has a median of {median}{values.unit(name)} over {units}, and "
            f"half of them lie between {low} and {high}."
        )
    medians = [(quartiles(own)[1], named(level)) for level, own in grouped(usable(rows), kept)]
    (least, first), (most, last) = min(medians), max(medians)
    return (
        f"{values.title(name)} has a median that ranges from {numeral(least, places)} ({first}) to "
        f"{numeral(most, places)}{values.unit(name)} ({last})."
    )


def _spread(values: Values, name: str) -> str:
    """A clause on the parameter's random effects, if it has one standard deviation."""
    means, spreads = (
        usable(values.by_name.get(f"{n}_{name}", values.frame[:0])) for n in OF_EFFECTS
    )
    if len(spreads) != 1:
        return ""
    if spreads["estimate"].iloc[0] == 0:
        upper = spreads["upper"].iloc[0]
        doubt = "" if pd.isna(upper) else f", though it could be as high as {numeral(upper)}"
        return f", since the standard deviation of its random effects is estimated at 0{doubt}"
    text = (
        f", with a standard deviation of {numeral(spreads['estimate'].iloc[0])} on the link scale"
    )
    if len(means) == 1:
        text += f" about a mean of {_with_interval(values, name, means.iloc[0].to_dict())}"
    return text


def _of_one_parameter(values: Values, name: str, rows: pd.DataFrame) -> str:
    title, known = values.title(name), usable(rows)
    if known.empty:
        lost = (rows["flag"] == "not_identified").any()
        return f"{title} {'cannot be determined from these data' if lost else 'has no estimate'}."
    if values.pooled(rows):
        return _of_many(values, name, rows)
    keys = [key for key in values.keys(rows) if rows[key].nunique(dropna=False) > 1]
    # A fixed row, such as the largest selectivity, is one end of the range all the same.
    records = rows[rows["flag"] != "not_identified"].dropna(subset="estimate").to_dict("records")

    def where(row: Row) -> str:
        return named({key: row[key] for key in keys})

    if len(rows) == 1:
        return f"{title} is {_with_interval(values, name, records[0])}."
    if pooled := [row for row in records if keys == ["experiment"] and where(row) == "pooled"]:
        return (
            f"{title}, pooled over the experiments, is {_with_interval(values, name, pooled[0])}."
        )
    if len(records) <= 2:
        each = [f"{_with_interval(values, name, row)} for {where(row)}" for row in records]
        return f"{title} is {listed(each)}."
    if name == "selectivity" and "length" in keys:
        peaks = {row["length"] for row in records if row["estimate"] == 1}
        if peaks and len(peaks) < rows["length"].nunique():
            span = " to ".join(dict.fromkeys(f"{end:g}" for end in (min(peaks), max(peaks))))
            which = ", depending on the curve" if len(peaks) > 1 and len(keys) > 1 else ""
            return f"Selectivity is highest at a length of {span}{which}."
    least, most = (end(records, key=lambda row: row["estimate"]) for end in (min, max))
    places = decimals(known["estimate"])
    low, high = (numeral(row["estimate"], places) for row in (least, most))
    text = (
        f"{title} ranges from {low} ({where(least)}) to {high}{values.unit(name)} ({where(most)})"
    )
    if low == high:
        text = f"{title} is {_with_interval(values, name, most)} throughout"
    if spread := _spread(values, name):
        text += spread
    elif low != high and keys == ["year"]:
        latest = known.loc[known["year"].idxmax()].to_dict()
        text += f", and in {latest['year']} is {_with_interval(values, name, latest)}"
    return f"{text}."


def finding(values: Values, most: int = 2) -> list[str]:
    """The first parameter leads. Derived values, and then abundance, come before the rest."""
    names = [name for name in values.main if not values.describes_effects(name)]
    names.sort(key=lambda name: name in DISPERSIONS)
    wanted = [*values.fits[0]._settings.derive, "N0", "N"]
    if "N0" in names:
        wanted.pop()
    if "FA" in names:
        # People ask for F and M, whatever else the model has.
        wanted.append("M")
    rest = sorted(names[1:], key=lambda n: wanted.index(n) if n in wanted else len(wanted))
    return [_of_one_parameter(values, n, values.main[n]) for n in [*names[:1], *rest][:most]]
