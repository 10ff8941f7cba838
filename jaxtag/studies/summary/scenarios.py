"""A study's scenarios by name, and what it assumes, in words."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import pandas as pd

from jaxtag.errors import abridged
from jaxtag.inference.labels import keys_before
from jaxtag.inference.summary.assumptions import model_name, setting, stated
from jaxtag.inference.summary.estimate_tables import value_name
from jaxtag.inference.summary.numerals import label
from jaxtag.studies.analyse.plan import Plan
from jaxtag.studies.search.phrases import heading, phrase
from jaxtag.studies.summary.results import Studied
from jaxtag.tables.brief import listed
from jaxtag.tabulation.tally import is_only_a_tally


def models_of(plans: Sequence[Plan]) -> str:
    """For instance "Rates(reporting=0.18)", or the kinds alone where the models differ."""
    models = [repr(model.analysis.model) for plan in plans for model in plan.job.models]
    kinds = dict.fromkeys(model.partition("(")[0] for model in models)
    return models[0] if len(set(models)) == 1 else " and ".join(kinds)


def seeds(plans: Sequence[Plan]) -> str:
    """For instance "seed 1", or "seeds 1, 2" where they are varied."""
    used = list(dict.fromkeys(str(plan.scenario["seed"]) for plan in plans))
    return f"{'seeds' if len(used) > 1 else 'seed'} {abridged(used, 5)}"


def flattened(value: Any, name: str) -> Iterator[tuple[str, Any]]:
    """Nested settings under their dotted names, as a study file's [vary] writes them."""
    if isinstance(value, Mapping):
        for key, inner in value.items():
            yield from flattened(inner, f"{name}.{key}")
    elif name == "scenarios":
        for number, inner in enumerate(value or (), 1):
            yield from flattened(inner, f"scenarios.{number}")
    else:
        yield name, value


def _common(result: Studied, section: str) -> dict[str, str]:
    """The settings of one section, such as the truth, that hold in every scenario."""
    varied, found = result._plans[0].scenario.varied, {}
    for name, value in flattened(getattr(result.study, section), section):
        if value is not None and name not in varied:
            # A truth's `fit` may be a result in place of a file.
            text = value._table.source if hasattr(value, "estimates") else setting(value)
            found[name.removeprefix(f"{section}.")] = text
    return found


def _equations(settings: Mapping[str, str]) -> list[str]:
    """For instance ["M = 0.2", "F ~ year"]."""
    return [f"{name} {text if text[:1] == '~' else f'= {text}'}" for name, text in settings.items()]


def assumed(result: Studied) -> str:
    sections = {
        name.capitalize(): _equations(_common(result, name)) for name in ("design", "truth")
    }
    return " ".join(f"{heading}: {'; '.join(own)}." for heading, own in sections.items() if own)


def settings_of(result: Studied) -> list[str]:
    """The keys that tell scenarios apart, once `renamed` has run."""
    study = result.study
    return ["scenario", *(study.vary or ())] if study.scenarios or not study.vary else [*study.vary]


def renamed(result: Studied, frame: pd.DataFrame) -> pd.DataFrame:
    """A named scenario keeps its plain name at every point of the grid."""
    if not (result.study.scenarios and result.study.vary):
        return frame
    return frame.assign(scenario=frame["scenario"].str.rpartition(" ")[0])


def _telling_apart(result: Studied, frame: pd.DataFrame) -> pd.DataFrame:
    keys = settings_of(result) if len(result._plans) > 1 else []
    keys += ["model"] if "model" in frame and frame["model"].nunique() > 1 else []
    return renamed(result, frame)[list(dict.fromkeys(keys))].map(label).astype(object)


def scenario_columns(result: Studied, frame: pd.DataFrame) -> pd.DataFrame:
    """What tells each row's scenario and model from the others, as text."""
    return _telling_apart(result, frame).rename(columns=heading)


def places(result: Studied, frame: pd.DataFrame) -> pd.Series:
    """The same in words, such as "no change, 250 tags per release"."""
    columns = _telling_apart(result, frame)
    high_rewards = bool(result.scenarios["high_reward_tags"].any())
    is_named = bool(result.study.scenarios)
    rows = (
        ", ".join(
            value
            if key == "scenario" and is_named
            else phrase(key, value, high_rewards=high_rewards)
            for key, value in zip(columns, row, strict=True)
        )
        for row in columns.to_numpy()
    )
    return pd.Series(list(rows), frame.index, dtype=object)


def value_names(result: Studied, frame: pd.DataFrame, first_value: str) -> pd.Series:
    """Each row's value, such as F[2]."""
    outer = {"parameter", "test", "model", *result._plans[0].keys}
    inner = [key for key in keys_before(frame, first_value) if key not in outer]
    rows = zip(frame["parameter"], frame[inner].to_numpy(object), strict=True)
    names = [value_name(name, dict(zip(inner, keys, strict=True))) for name, keys in rows]
    return pd.Series(names, frame.index, dtype=object)


def tags_of(row: Mapping[Any, Any]) -> str:
    """For instance "2,909 tags, 28 of them high-reward"."""
    high = (
        f", {row['high_reward_tags']:,.0f} of them high-reward" if row["high_reward_tags"] else ""
    )
    cost = f", at a cost of {row['cost']:,.0f}" if not pd.isna(row.get("cost")) else ""
    return f"{row['total_tags']:,.0f} tags{high}{cost}"


def fitted_models(result: Studied) -> str:
    """For instance "rates model (reporting = 0.18)", to follow "the"."""
    models = [model.analysis.model for plan in result._plans for model in plan.job.models]
    kinds = list(dict.fromkeys(map(model_name, models)))
    names = list(dict.fromkeys(model.analysis.name for model in result._plans[0].job.models))
    aside = f"as {listed(names)}" if len(names) > 1 else ""
    if len(set(map(repr, models))) == 1:
        options = {name: setting(value) for name, value in stated(models[0]).items()}
        aside = "; ".join(filter(None, [*_equations(options), aside]))
    return f"{listed(kinds)} model{'s' * (len(kinds) > 1)}" + (f" ({aside})" if aside else "")


def warnings_of(result: Studied) -> list[str]:
    return [text for text in result.warnings() if not is_only_a_tally(text)]
