"""A comparison told answer first: the models by weight, under short names, and their average."""

from collections.abc import Iterator, Mapping, Sequence
from string import ascii_uppercase

import pandas as pd

from jaxtag.inference.labels import keys_before
from jaxtag.inference.summary.adequacy import adequacy, verdict
from jaxtag.inference.summary.advice import see_more
from jaxtag.inference.summary.assumptions import assumed, model_name, other_options, priors, setting
from jaxtag.inference.summary.estimate_tables import estimate_tables, grouped, named
from jaxtag.inference.summary.finding import finding
from jaxtag.inference.summary.of_fit import columns_read, opening, test_table, values_of
from jaxtag.inference.summary.remarks import about_averages, about_fits, other_notes
from jaxtag.inference.summary.results import Compared, Fitted
from jaxtag.inference.summary.values import Values
from jaxtag.models.base import Model, options_of
from jaxtag.tables.brief import Brief, Exhibit, counted, listed

LONGEST_NAME = 32
#: Up to this many data sets, each gets a row of weights.
FEW_SETS = 8
#: With less weight than this, the best model does not stand alone.
DECISIVE = 0.9


def differing_options(models: Sequence[Model]) -> list[str]:
    """The options that are not the same in all of the models that have them."""
    names = dict.fromkeys(name for model in models for name in options_of(model))
    return [
        name
        for name in names
        if len({setting(getattr(m, name), 10_000) for m in models if name in options_of(m)}) > 1
    ]


def described(fits: Mapping[str, Fitted]) -> dict[str, str]:
    """The user's own name for each model, or else what sets it apart from the others."""
    models = [fit.model for fit in fits.values()]
    differing, mixed = differing_options(models), len(set(map(type, models))) > 1
    found = {}
    for name, model in zip(fits, models, strict=True):
        stated = (o for o in differing if o in options_of(model) and getattr(model, o) is not None)
        words = [type(model).__name__] if mixed else []
        words += [f"{option}={setting(getattr(model, option))}" for option in stated]
        is_default = name.partition(" #")[0] == repr(model)
        found[name] = (" ".join(words) or type(model).__name__) if is_default else name
    texts = list(found.values())
    return {
        name: f"{text} #{at + 1}" if texts.count(text) > 1 else text
        for at, (name, text) in enumerate(found.items())
    }


def short_names(fits: Mapping[str, Fitted]) -> tuple[dict[str, str], list[str]]:
    """A short name for each model. If any would be long, all get letters, with a key."""
    full = described(fits)
    if max(map(len, full.values())) <= LONGEST_NAME:
        return full, []
    marks = ascii_uppercase if len(fits) <= len(ascii_uppercase) else range(1, len(fits) + 1)
    short = {name: f"model {mark}" for name, mark in zip(fits, marks, strict=False)}
    return short, [f"{short[name].replace('m', 'M', 1)} is {full[name]}." for name in fits]


def criterion(comparison: Compared) -> str:
    return "AICc" if comparison._c_hat is None else "QAICc"


def mean_weights(models: pd.DataFrame) -> pd.Series:
    """By model, from the heaviest. Weights can all round to 0, so the criterion settles ties."""
    means = models.fillna({"weight": 0.0}).groupby("model", sort=False)[["weight", "delta"]].mean()
    return means.sort_values(["weight", "delta"], ascending=[False, True], kind="stable")["weight"]


def _weight(value: float) -> str:
    return "left out" if pd.isna(value) else "<0.001" if value < 0.0005 else f"{value:.3f}"


def _wins(models: pd.DataFrame) -> pd.Series:
    """A tie is nobody's win."""
    best = models[models["delta"] < 1e-6]
    alone = best[~best.duplicated(keys_before(models, "model"), keep=False)]
    return alone["model"].value_counts().reindex(models["model"].unique(), fill_value=0)


def _ranking(comparison: Compared, models: pd.DataFrame) -> Exhibit:
    by, order, sets = criterion(comparison), mean_weights(models), grouped(models, comparison._keys)
    if len(sets) == 1:
        rows = models.set_index("model").loc[order.index]
        scores = {by: rows[by.lower()], "delta": rows["delta"]}
        frame = pd.DataFrame(
            {"weight": rows["weight"].map(_weight)}
            | {n: own.map("{:.2f}".format, na_action="ignore") for n, own in scores.items()}
            | {"parameters": rows["k"], "status": rows["status"].astype(str).replace("ok", "")}
        )
        return Exhibit(f"The models by {by} weight, best first.", frame.reset_index(), True)
    if len(sets) <= FEW_SETS:
        weights = {named(level): own.set_index("model")["weight"] for level, own in sets}
        frame = pd.DataFrame(weights).loc[order.index].T.map(_weight)
        frame.insert(0, ", ".join(comparison._keys), frame.index, allow_duplicates=True)
        return Exhibit(f"The models' weights by {by} in each data set, best first.", frame)
    lacking = models["weight"].isna().groupby(models["model"]).sum()
    counts = {"best in": _wins(models), "left out of": lacking.where(lacking > 0).astype("Int64")}
    frame = pd.DataFrame({"mean weight": order.map(_weight)} | counts).loc[order.index]
    caption = f"The models' weights by {by} over {len(sets):,} data sets, best first."
    return Exhibit(caption, frame.rename_axis("model").reset_index(), True)


def _winner(comparison: Compared, models: pd.DataFrame) -> str:
    order, sets = mean_weights(models), len(grouped(models, comparison._keys))
    best, second = order.index[:2]
    if models["weight"].isna().all():
        return "No model has an answer, so there is nothing to compare."
    if sets > 1:
        return (
            f"{best} has the most support: it is best in {_wins(models)[best]:,} of {sets:,} data "
            f"sets, with a mean {criterion(comparison)} weight of {order[best]:.2f}."
        )
    share = "over 99%" if order[best] > 0.99 else f"{order[best]:.0%}"
    if order[best] >= DECISIVE:
        return f"The data favour {best}, with {share} of the {criterion(comparison)} weight."
    return (
        f"No one model stands out: {best} has {share} of the {criterion(comparison)} weight, and "
        f"{second} has {order[second]:.0%}."
    )


def _warnings(comparison: Compared, short: Mapping[str, str]) -> Iterator[str]:
    """Each once, with the models that it concerns."""
    fits = comparison._fits
    yield from about_averages(comparison.averages)
    concerns: dict[str, list[str]] = {}
    for name, fit in fits.items():
        for text in about_fits(fit):
            concerns.setdefault(text, []).append(short[name])
    listed_singly = {f"{name}: {text}" for name in fits for text in fits[name]._about_statuses()}
    for text in (text for text in comparison.warnings() if text not in listed_singly):
        name = max((name for name in fits if text.startswith(name)), key=len, default="")
        if name and text.startswith(f"{name}: "):
            concerns.setdefault(text.removeprefix(f"{name}: "), []).append(short[name])
        elif name and text.startswith(f"{name} is left out"):
            yield short[name] + text.removeprefix(name)
        else:
            yield text
    for frame in (comparison.models[comparison.models["weight"].notna()], comparison.tests):
        yield from other_notes(frame)
    for text, names in concerns.items():
        yield text if len(names) == len(fits) else f"{listed(names)}: {text}"


def shared_assumptions(comparison: Compared) -> list[str]:
    values = map(values_of, comparison._fits.values())
    first, *others = ([*assumed(own), *priors(own), *other_options(own)] for own in values)
    return [text for text in first if all(text in own for own in others)]


def brief_of_comparison(comparison: Compared, roomy: bool) -> Brief:
    fits, (short, key) = list(comparison.fits.values()), short_names(comparison.fits)
    models = comparison.models.assign(model=comparison.models["model"].map(short))
    level = f"{100 * fits[0]._settings.level:g}% intervals that allow for the choice of model"
    values = Values(comparison.averages, fits, level, "Model averages")
    said, tables = [_winner(comparison, models)], [_ranking(comparison, models)]
    if models["weight"].notna().any() and (averaged := finding(values)):
        first = averaged[0]
        is_word = first.split()[0][1:].islower() and first.split()[0] not in values.by_name
        said += [
            f"Averaged over the models, {first[0].lower() if is_word else first[0]}{first[1:]}"
        ]
        said += averaged[1:]
        tables += estimate_tables(values, roomy)
    best = mean_weights(models).index[0]
    tests = comparison.tests.assign(
        **{name: comparison.tests[name].map(short) for name in ("null", "alternative")}
    )
    if not roomy:
        # A test that has a note is kept, since the note is among the warnings.
        tests = tests[
            (tests["null"] == best) | (tests["alternative"] == best) | (tests["note"] != "")
        ]
    if len(tests):
        tables.append(test_table(tests, ["null", "alternative"]))

    kinds = listed(list(dict.fromkeys(model_name(fit.model) for fit in fits)))
    shared = shared_assumptions(comparison)
    about = [opening(fits[0], counted(len(fits), f"{kinds} model")), *key]
    about += [f"All assume: {'; '.join(shared)}."] if shared else []
    if comparison._c_hat is not None:
        c_hat = (
            f"{'' if len(models) == len(fits) else 'a median of '}{models['c_hat'].median():.2f}"
        )
        about.append(f"Weights and intervals allow for overdispersion, with c-hat at {c_hat}.")
    general = comparison._scaled[comparison._general]
    judged = [f"The fit is judged on the largest model, {short[comparison._general]}."]
    judged += adequacy(general) if roomy else [verdict(general) or "It has no answer."]
    step = f"Fit {best} alone, for its residuals and its own tests."
    if mean_weights(models).iloc[0] < DECISIVE:
        step = "Quote the model averages, whose intervals allow for the doubt about the model."
    return Brief(
        about=about,
        finding=said,
        tables=tables,
        adequacy=judged,
        warnings=list(_warnings(comparison, short)),
        next_steps=[step, see_more()] if models["weight"].notna().any() else [see_more()],
        closing=columns_read(fits[0]),
    )
