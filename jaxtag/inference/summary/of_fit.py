"""A fit, or many, told answer first."""

from collections.abc import Iterator, Sequence

import numpy as np
import pandas as pd

from jaxtag.inference.summary.adequacy import DOUBTFUL, adequacy, verdict
from jaxtag.inference.summary.advice import next_steps, see_more
from jaxtag.inference.summary.assumptions import model_in_words, model_name
from jaxtag.inference.summary.data import LEFT_OUT, data_in_words, untabulated
from jaxtag.inference.summary.estimate_tables import estimate_tables
from jaxtag.inference.summary.finding import finding
from jaxtag.inference.summary.numerals import decimals, interval, label, p_value, quoted
from jaxtag.inference.summary.remarks import warnings_of
from jaxtag.inference.summary.results import Fitted, count_data_sets
from jaxtag.inference.summary.values import MANY, Values
from jaxtag.tables.brief import Brief, Exhibit, listed
from jaxtag.tables.usage import columns_used

#: Further frames that a warning or a figure already tells of.
TOLD_ELSEWHERE = (*LEFT_OUT, "profile")
MAX_TERMS = 6


def interval_methods(frame: pd.DataFrame) -> set[str]:
    """The column is `interval_` where a key of the user's has the name."""
    return set(map(str, frame.filter(regex="^interval_?$").iloc[:, -1].unique()))


def about_intervals(fit: Fitted) -> str:
    if "integrated" in interval_methods(fit.estimates):
        return f"{100 * fit._settings.level:g}% intervals that allow for the random effects"
    return fit._settings.about_intervals


def values_of(fit: Fitted) -> Values:
    return Values(fit.estimates, [fit], about_intervals(fit))


def test_table(tests: pd.DataFrame, names: Sequence[str]) -> Exhibit:
    """Likelihood-ratio tests, which the columns `names` tell apart within a data set."""
    if len(tests) > MANY and tests.duplicated(list(names)).any():
        found = tests["p_value"].groupby([tests[name] for name in names], sort=False)
        counts = {
            "tested": found.count(),
            f"P < {DOUBTFUL}": found.agg(lambda p: (p < DOUBTFUL).sum()),
        }
        caption = "Likelihood-ratio tests: how many of the data sets reject the simpler model."
        return Exhibit(caption, pd.DataFrame(counts).reset_index())
    keys = tests.loc[:, :"statistic"].drop(columns="statistic").map(label)
    frame = keys.assign(
        statistic=[f"{value:.1f}" if value == value else "" for value in tests["statistic"]],
        df=tests["df"],
        P=tests["p_value"].map(p_value),
    )
    return Exhibit("Likelihood-ratio tests: a small P rejects the simpler model.", frame, True)


def coefficient_table(every: pd.DataFrame, data_sets: int, roomy: bool) -> Iterator[Exhibit]:
    if (frame := every).empty:
        return
    if len(frame) > MAX_TERMS and not roomy:
        # The table by year already shows what each year's own term does.
        frame = frame[~frame["term"].astype(str).str.contains(r"year\d|^\(Intercept\)$")]
    # An intercept alone only restates an estimate.
    if frame["term"].eq("(Intercept)").all() or data_sets > MANY:
        return
    records = [{**row, "flag": ""} for row in frame.to_dict("records")]
    places = [decimals([np.fmax(abs(row["estimate"]), row["se"])]) for row in records]
    shown = frame.loc[:, :"term"].map(label)
    shown["estimate"] = [quoted(row, own, "") for row, own in zip(records, places, strict=True)]
    shown["interval"] = list(map(interval, records, places))
    if "p_value" in frame:
        shown["P"] = frame["p_value"].map(p_value)
    some = "Coefficients" if len(frame) == len(every) else "The main coefficients"
    yield Exhibit(f"{some} of the formulas, on the link scale.", shown, True)


def _further_tables(fit: Fitted, roomy: bool) -> Iterator[Exhibit]:
    yield from coefficient_table(fit.coefficients, len(fit.statistics), roomy)
    if len(fit.tests):
        yield test_table(fit.tests, ["test"])
    for name, frame in fit.details.items():
        if len(frame) and name not in TOLD_ELSEWHERE:
            yield Exhibit(f"The model's table {name}.", frame, True)


def opening(fit: Fitted, what: str, verb: str = "fitted to") -> str:
    """For instance "The rates model fitted to trout.csv: 770 tags released and 86 returned."."""
    by = [key for key in fit._keys if key not in (*fit._settings.vary, "replicate")]
    apart = f", apart for each {listed(by)}" if by and count_data_sets(fit) > 1 else ""
    return f"{what} {verb} {fit._data}{apart}: {data_in_words(fit)}. {untabulated(fit)}".strip()


def columns_read(fit: Fitted) -> list[str]:
    return [columns_used(fit._table.source, fit._uses), *fit._unused_elsewhere]


def brief_of_fit(fit: Fitted, roomy: bool) -> Brief:
    values = values_of(fit)
    if fit.statistics["loglik"].isna().all():
        said, tables = ["The model gives no estimates for these data. The warnings say why."], []
    else:
        said = finding(values) or ["Every parameter is fixed, so nothing is estimated."]
        tables = [*estimate_tables(values, roomy), *_further_tables(fit, roomy)]
    unseen = [*values.further, *(name for name in TOLD_ELSEWHERE if len(fit.details.get(name, ())))]
    # The screen ends on the count of statuses. A report's reader may not get so far.
    is_mixed = len(fit.statistics) > 1 and (fit.statistics["status"] != "ok").any()
    counts = [f"{fit._count()}."] if roomy and is_mixed else []
    return Brief(
        about=[opening(fit, f"The {model_name(fit.model)} model"), model_in_words(values)],
        finding=[*said, *filter(None, [verdict(fit)])],
        tables=tables,
        adequacy=adequacy(fit) if roomy else [],
        warnings=[*counts, *warnings_of(fit)],
        next_steps=[*next_steps(values), see_more(unseen)],
        closing=[*columns_read(fit), fit._count()],
    )
