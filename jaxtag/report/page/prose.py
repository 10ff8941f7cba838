"""Options and a study's settings in a paper's words. A user's own model keeps its own names."""

import re
from collections.abc import Iterable, Mapping, Sequence
from numbers import Real
from typing import Any

from jaxtag.inference.summary.assumptions import setting
from jaxtag.models.options import label_of
from jaxtag.models.structure import is_formula
from jaxtag.tables.brief import listed

#: A longer list of numbers is given by its range.
MAX_LISTED = 6
#: Each option of the built-in models, as the subject of a clause.
OPTIONS = {
    "F": "fishing mortality (F)",
    "M": "natural mortality (M)",
    "S": "survival (S)",
    "f": "the recovery rate (f)",
    "r": "the chance that a death is reported (r)",
    "u": "the exploitation rate (u)",
    "q": "catchability (q)",
    "a": "the share of a year's returns before the tagging date",
    "N0": "the initial stock (N0)",
    "FA": "the rate of catch and release (FA)",
    "F_first": "fishing mortality in a cohort's first year",
    "FA_first": "the rate of catch and release in a cohort's first year",
    "theta": "the share of recoverable tags (theta)",
    "relative_theta": "each tag type's relative theta",
    "reporting": "the reporting rate",
    "reporting_released": "the reporting rate for fish that were let go",
    "high_reward_reporting": "the reporting rate of high-reward tags",
    "double_reporting": "the reporting rate of double-tagged fish",
    "retention": "initial tag retention",
    "shedding": "the rate of tag shedding",
    "early_shedding": "the early rate of tag shedding",
    "early_duration": "the duration of early shedding in years",
    "decline": "the decline in shedding",
    "tagging_mortality": "tagging mortality",
    "hooking_mortality": "hooking mortality",
    "sampled_fraction": "the share of the catch sampled in port",
    "undated": "the share of returns with no known season",
    "movement": "the share of fish moving",
    "q_ratio": "relative catchability",
    "availability": "the share of the stock open to fishing",
    "mean_weight": "the mean weight of a fish",
    "year_lengths": "the time between releases in years",
    "timing": "the timing of fishing",
    "curve": "the selectivity curve",
    "selectivity": "selectivity",
    "fleets": "the fleet",
    "method": "the method of estimation",
    "family": "the distribution of the counts",
    "priors": "the prior",
    "years": "the number of years of returns",
    "seasons": "the number of seasons in a year",
    "windows": "the number of consecutive years in each fit",
    "max_age": "the age from which rates were shared",
    "width": "the width of the length classes",
    "top": "the lower edge of the last length class",
    "min_length": "the smallest length used",
    "min_classes": "the number of length classes with returns that an experiment needed",
    "trend_from": "the length from which a trend was tested",
    "permanent": "the permanent mark",
    "reference_tag": "the reference tag type",
    "exclude": "the experiments left out",
    "moves": "the allowed moves",
    "closed": "the closed fisheries",
    "rewards": "high-reward returns",
    "double_tags": "double-tag returns",
    "holding": "the fates of fish held in pens",
    "growth": "growth at liberty",
    "effort": "fishing effort",
    "catch": "the catch",
    "harvest": "the harvest",
    "covariates": "the covariates",
    "alpha0": "the dispersion (alpha0)",
    "dispersion": "the counts' variance inflation",
    "negative_M": "whether M could be negative",
    "adjust_catch": "whether the catch was adjusted for survival",
    "pool_periods": "whether periods shared a curve",
    "log_linear": "whether the log-linear form was used",
    "experiment_effects": "whether recovery rates were reported",
}
#: The same for the other sections of a study, where a name has another meaning or is new.
SECTIONS = {
    "design": {
        "released": "the number of tags in each release",
        "high_reward": "the number of high-reward tags in each release",
        "high_reward_fraction": "the ratio of high-reward to standard tags",
        "double_fraction": "the share of fish with two tags",
        "planted": "the number of tags planted in the catch",
        "cohorts": "the number of yearly releases",
        "first_year": "the first year",
        "experiments": "the number of experiments",
        "held": "the number of fish held",
        "returns": "the number of returns",
        "time": "the time at liberty in years",
        "days_at_liberty": "the time at liberty in days",
        "release_time": "the time of release",
        "release_times": "the times of release",
        "release_seasons": "the seasons of release",
        "length": "the lengths",
        "tag": "the tag type",
        "date": "the date of release",
        "scale": "the factor by which all releases were multiplied",
        "table": "the numbers released",
        "observed": "the returns that were held fixed",
        "fleets": "the fleets",
        "catch_and_release": "whether some fish were let go",
        "port_sampling": "whether tags were solicited in port",
    },
    "costs": {
        "tag": "releasing a tagged fish",
        "high_reward_tag": "releasing a fish with a high-reward tag",
        "reward": "a standard reward",
        "high_reward": "a high reward",
        "fixed": "fixed costs",
    },
    "": {
        "seed": "the random seed",
        "intervals": "the kind of interval",
        "level": "the confidence level",
        "c_hat": "the correction for overdispersion",
    },
    "search": {"cv": "the target CV", "power": "the target power"},
    "tests": {"alpha": "the level", "null": "the null hypothesis"},
}
#: Settings that need a clause of their own, by name and value. None stands for any value.
CLAUSES: dict[tuple[str, Any], str] = {
    ("timing", "continuous"): "fishing went on all year",
    ("timing", "start"): "fishing was a pulse at the start of each year",
    ("timing", "end"): "fishing was a pulse at the end of each year",
    ("curve", "classes"): "each class had its own selectivity",
    ("curve", "dome"): "selectivity was dome-shaped",
    ("curve", "trend"): "selectivity had a log-linear trend",
    ("F", "effort"): "fishing mortality (F) was proportional to effort",
    ("reporting", "both"): "the reporting rate was estimated by experiment and pooled",
    ("negative_M", True): "M was allowed to be negative",
    ("adjust_catch", True): "each period's catch was divided by survival to its start",
    ("pool_periods", True): "all the periods of a gear shared one curve",
    ("log_linear", True): "the log-linear form was used",
    ("experiment_effects", True): "each experiment's recovery rate was reported",
    ("catch_and_release", True): "some caught fish were let go",
    ("port_sampling", True): "tags were also solicited in port",
    ("fleets", None): "returns were split among fleets by {}",
    ("exclude", None): "the pooled rate left out {}",
    ("dispersion", None): "the counts had {} times their usual variance",
}
#: The options whose words are names or choices. Any other's word is a column that it varies by.
WORDED = ("timing", "curve", "method", "family", "permanent", "reference_tag", "tag", "date")
TABLES = (
    "moves closed rewards double_tags holding growth effort catch harvest covariates table observed"
).split()
PREFIXES = {
    "mean_": "the mean of {}",
    "sd_": "the standard deviation of the random effects on {}",
    "beta_": "the coefficient of {}",
    "future.": "{} in later years",
    "future_sd.": "the standard deviation of {} in later years, on the link scale,",
}


def series(parts: Sequence[str]) -> str:
    """With semicolons, where the parts have lists of their own."""
    if len(parts) > 1 and any(" and " in part or ", " in part for part in parts):
        return f"{'; '.join(parts[:-1])}; and {parts[-1]}"
    return listed(parts)


def noun(name: str, section: str = "model") -> str:
    """For instance "the number of tags in each release for female", from released[female]."""
    name, _, row = name.partition("[")
    if row:
        return f"{noun(name, section)} for {row.removesuffix(']')}"
    if known := SECTIONS.get(section, {}).get(name) or OPTIONS.get(name):
        return known
    for prefix, text in PREFIXES.items():
        if name.startswith(prefix):
            return text.format(name.removeprefix(prefix))
    return f"the {name.replace('_', ' ')}" if section in SECTIONS else name


def _is_list(value: Any) -> bool:
    return isinstance(value, list | tuple)


def amount(value: Any) -> str:
    """A setting's value, such as "1,048, 844 and 989"."""
    if hasattr(value, "estimates"):
        return str(value._table.source)
    if isinstance(value, Mapping):
        if "file" in value:
            return amount(value["file"])
        return listed([f"{amount(own)} for {name}" for name, own in value.items()])
    if not _is_list(value):
        return f"{value:,.10g}" if isinstance(value, Real) else setting(value, 1000)
    if len(texts := [*map(amount, value)]) > 1 and len(set(texts)) == 1:
        return f"{texts[0]} throughout"
    if len(value) > MAX_LISTED and all(isinstance(each, Real) for each in value):
        return f"between {amount(min(value))} and {amount(max(value))}"
    return series(texts)


def _of_word(name: str, word: str) -> str:
    """What follows the subject, where the value is text."""
    kind, _, rest = word.partition(":")
    if is_formula(word):
        return f"followed the formula {word.strip()}"
    if kind == "blocks":
        return f"was constant within periods that began in years {listed(rest.split(','))}"
    if name.startswith("future."):
        factor, _, of = word.rpartition("*")
        times = f"{factor.strip()} times " if factor else ""
        which = {"last": "its last estimate", "mean": "the mean of its estimates"}
        return f"was {times}{which.get(of.strip(), of.strip())}"
    if name in WORDED or word == "constant" or not word.isidentifier():
        return f"was {word.replace('dirichlet', 'Dirichlet')}"
    return {"estimate": "was estimated", "data": "came from the data"}.get(
        word, f"varied by {word}"
    )


def clause(name: str, value: Any, section: str = "model") -> str:
    """One setting, such as "the reporting rate was 0.18"."""
    subject = noun(name, section)
    if name in TABLES and not isinstance(value, Real):
        return f"{subject} came from {amount(value)}"
    if text := CLAUSES.get((name, label_of(value)), CLAUSES.get((name, None))):
        return text.format(amount(value))
    if name == "timing" and (times := re.fullmatch(r"(?:pulse|season):([^=]*)", str(value))):
        first, _, last = times[1].partition(",")
        when = f"ran from {first} to {last.strip()}" if last else f"was a pulse at {first}"
        return f"fishing {when} of the way through each year"
    if name == "seasons" and _is_list(value) and len(value) > 1:
        return f"the seasons took {amount(value)} of the year"
    if isinstance(value, str) and section != "design":
        return f"{subject} {_of_word(name, value)}"
    is_plural = re.fullmatch(r"the \w+s( of release)?", subject)
    text = str(value) if name == "first_year" else amount(value)
    return f"{subject} {'were' if is_plural else 'was'} {text}"


def clauses(settings: Mapping[str, Any], section: str = "model") -> list[str]:
    """A switch that is off says nothing."""
    given = ((name, own) for name, own in settings.items() if own is not None and own is not False)
    return [clause(name, value, section) for name, value in given]


def spelt_out(phrases: Iterable[str]) -> list[str]:
    """The screen's phrases, such as "reporting = 0.18", with words in place of options' names.

    A symbol such as F stays, since the sentence on the model has defined it.
    """

    def words(match: re.Match[str]) -> str:
        name, is_valued = match.groups()
        if name not in OPTIONS or f"({name})" in OPTIONS[name]:
            return match[0]
        if not is_valued:
            return OPTIONS[name]
        return re.sub("^the ", "a ", re.sub("^the (?=[aeiou])", "an ", OPTIONS[name])) + " of "

    # In "a constant M", the first word is not the option `a`.
    return [re.sub(r"^(?!a constant )(\w+)\b( = | from )?", words, phrase) for phrase in phrases]
