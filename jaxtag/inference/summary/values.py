"""Which of a result's estimates are its main ones, and what to call them."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import pandas as pd

from jaxtag.inference.labels import keys_before
from jaxtag.inference.summary.results import Fitted, count_data_sets
from jaxtag.models.base import Model
from jaxtag.models.registry import KINDS
from jaxtag.tables.table import Table

#: Values that only restate a parameter, and are shown where there is room or they are asked for.
RESTATED = {"F": ("Z", "S", "u", "u_total"), "S": ("Z",), "r": ("f",)}
#: With more data sets or experiments than this, they are summarised and not listed.
MANY = 12
#: The parameters of the overdispersed families, which any model may have.
DISPERSIONS = dict.fromkeys(["alpha0", "size"], ("Dispersion", "smaller is more overdispersed"))
DISPERSIONS["phi"] = ("Dispersion", "larger is more overdispersed")
NAFO_AREA = re.compile(r"\d[A-Z][A-Za-z]{0,2}")

Labels = Mapping[str, tuple[str, str]]
ByName = dict[str, pd.DataFrame]


def labels_of(models: Sequence[Model | type[Model]]) -> dict[str, tuple[str, str]]:
    """The meaning and the unit of each parameter, if every model states its own."""
    stated = [model.parameter_labels for model in models]
    labels = {name: own[name] for own in stated for name in own} if all(stated) else {}
    of_effects = {}
    for name, (_, unit) in labels.items():
        of_effects[f"mean_{name}"] = (f"Mean of {name}", unit)
        of_effects[f"sd_{name}"] = (f"Standard deviation of {name}", "link scale")
    return of_effects | DISPERSIONS | labels if labels else {}


def are_built_in(models: Sequence[Model | type[Model]]) -> bool:
    """In a user's own model, a familiar name may mean something else."""
    return all(model.kind in KINDS for model in models)


def is_fixed(rows: pd.DataFrame) -> bool:
    """Whether all of a parameter's rows are fixed, but for those of fits that have no answer."""
    fixed = rows["flag"] == "fixed"
    return bool(fixed.any() and (fixed | (rows["estimate"].isna() & (rows["flag"] == ""))).all())


def main_names(found: Mapping[str, pd.DataFrame], built_in: bool) -> list[str]:
    """The parameters that are neither fixed nor `RESTATED`, with F first."""
    names = [name for name, rows in found.items() if not is_fixed(rows)]
    restated = {other for name in names for other in RESTATED.get(name, ())} if built_in else ()
    names = [name for name in names if name not in restated]
    # A fit by windows shows how the constant rates change as years are added.
    constant = [
        name
        for name in names
        if {"window", "year"} <= set(found[name]) and found[name]["year"].isna().all()
    ]
    return sorted(constant or names, key=lambda name: name != "F")


def with_releases(frame: pd.DataFrame, table: Table) -> pd.DataFrame:
    """Add what the table says of each experiment as a whole, such as its date and its area."""
    if "experiment" not in frame or "experiment" not in table:
        return frame
    by_experiment = table.to_frame().drop(columns=list(table.series.values())).groupby("experiment")
    alike = by_experiment.nunique().max() <= 1
    facts = by_experiment.first()
    # A column of the user's may share its name with one of the results, which all follow the keys.
    first = next((name for name in ("parameter", "observed") if name in frame), None)
    keys = keys_before(frame, first) if first else list(frame)
    for name in alike.index[alike]:
        own = frame["experiment"].map(facts[name])
        if name not in frame:
            frame = frame.assign(**{name: own})
        elif name in keys and not pd.api.types.is_numeric_dtype(own):
            frame = frame.assign(**{name: frame[name].where(frame[name].notna(), own)})
    if "area" in frame and "division" not in frame:
        areas = frame["area"].dropna().unique()
        if len(areas) > MANY and all(NAFO_AREA.fullmatch(str(area)) for area in areas):
            frame = frame.assign(division=frame["area"].str[:2])
    return frame


@dataclass
class Values:
    """A frame of estimates or of model averages, with what it takes to read it."""

    frame: pd.DataFrame
    #: The fits that it came from, all of one table.
    fits: Sequence[Fitted]
    #: What `lower` and `upper` are, as in "95% Wald intervals".
    intervals: str
    what: str = "Estimates"
    #: What the column `se` holds: "se", or a posterior's "sd".
    error: str = "se"

    @property
    def errors(self) -> str:
        return "standard errors" if self.error == "se" else "standard deviations"

    @cached_property
    def labels(self) -> Labels:
        return labels_of([fit.model for fit in self.fits])

    @cached_property
    def by_name(self) -> ByName:
        return {str(name): rows for name, rows in self.frame.groupby("parameter", sort=False)}

    @cached_property
    def main(self) -> ByName:
        names = main_names(self.by_name, are_built_in([fit.model for fit in self.fits]))
        return {name: self.by_name[name] for name in names}

    @cached_property
    def further(self) -> ByName:
        """The other values that are estimated."""
        found = self.by_name.items()
        return {name: rows for name, rows in found if name not in self.main and not is_fixed(rows)}

    @property
    def contrasts(self) -> list[str]:
        """The keys that hold another analysis of the same returns, and are never pooled."""
        first = self.fits[0]
        return [key for key in first._keys if key in first._settings.vary or key == "window"]

    @cached_property
    def _pooled(self) -> list[str]:
        first = self.fits[0]
        many = count_data_sets(first) > MANY
        keys = [key for key in first._keys if many and key not in self.contrasts]
        if "experiment" in self.frame and self.frame["experiment"].nunique() > MANY:
            keys.append("experiment")
        return keys

    def keys(self, rows: pd.DataFrame) -> list[str]:
        """The keys that one parameter's rows have."""
        return [key for key in keys_before(self.frame, "parameter") if rows[key].notna().any()]

    def pooled(self, rows: pd.DataFrame) -> list[str]:
        """Those of its keys that have too many values to list."""
        return [key for key in self.keys(rows) if key in self._pooled]

    def meaning(self, name: str) -> str:
        """For instance "natural mortality, per year"."""
        meaning, unit = self.labels.get(name, ("", ""))
        return ", ".join(filter(None, [meaning[:1].lower() + meaning[1:], unit]))

    def title(self, name: str) -> str:
        """For instance "Natural mortality (M)", to open a sentence."""
        meaning = self.labels.get(name, ("", ""))[0]
        if meaning:
            # A plural would not agree with the verb that follows.
            is_plural = meaning.split()[0].endswith("s") or meaning.endswith("tags")
            return f"{name} ({meaning.lower()})" if is_plural else f"{meaning} ({name})"
        is_words = name in self.labels and name.islower()
        return name.replace("_", " ").capitalize() if is_words else name

    def describes_effects(self, name: str) -> bool:
        """Whether it is a mean, a standard deviation or a correlation of random effects."""
        kind, _, of = name.partition("_")
        spreads = (own.removeprefix("sd_") for own in self.by_name if own.startswith("sd_"))
        return kind in ("mean", "sd", "cor") and any(of.startswith(own) for own in spreads)

    def unit(self, name: str) -> str:
        """The unit as it follows a number. A share or a ratio needs none."""
        unit = self.labels.get(name, ("", ""))[1]
        return f" {unit}" if unit.startswith("per ") or unit in ("fish", "years") else ""
