"""The stock-size model: its options, and the problem that it builds from returns and catches."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxtag.engine.problem import Arrays, Counts, Derived, Floats, Parameter, Problem
from jaxtag.errors import InputError
from jaxtag.models.corrections.model import RATES, CorrectedModel, known_rates, rate
from jaxtag.models.designs import TAG_COUNTS, design_rows
from jaxtag.models.facts import COMMON_LABELS, ReleaseColumns
from jaxtag.models.options import LEAST, number, numbers, option, required, table
from jaxtag.models.reporting.schema import SCHEMA as REWARDS
from jaxtag.models.rows import in_order, part_for, release_faults
from jaxtag.models.stock_size.schema import CATCH, MAX_YEARS, SCHEMA
from jaxtag.tables.table import Fault, Table, factorise

if TYPE_CHECKING:
    import pandas as pd

#: The default start for N0, as a multiple of the least stock that could yield the catches.
TYPICAL = 10.0
JOINT_FIT = "The deviance and df cover every table, but only the returns estimate c_hat."
TOO_MANY_RETURNS = (
    "More tags came back than the smallest stock that could yield the catch would explain. "
    "Check the reporting rate, the losses and the availability."
)


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class StockSize(CorrectedModel):
    """The size N0 of a closed stock, from the tag returns and catches of a pulse fishery.

    Brattey and Cadigan (1998), section 2.5. As there, deviance / df scales errors and profiles.
    """

    kind = "stock-size"
    example = (
        "example:placentia-returns --catch example:placentia-catch --shedding 0.876 "
        "--tagging-mortality 0.05"
    )
    compared = (
        "example:placentia-returns --catch example:placentia-catch "
        "--model shedding=0.454 --model shedding=0.876"
    )
    schema = SCHEMA
    parameter_labels = COMMON_LABELS | {
        "N0": ("Initial stock", "fish"),
        "N": ("Stock", "fish"),
        "biomass": ("", "units of the weights"),
    }
    release_columns = ReleaseColumns(outcomes=("pulse",))
    default_c_hat = "deviance"
    # The auxiliary tables of a joint fit are seldom overdispersed, and would dilute c-hat.
    c_hat_block = ("returns", 1)

    catch: Any = required(
        table(CATCH, "the catch table", others="labels"),
        "A table of pulse, time, and catch in numbers of fish.",
    )
    availability: float | None = option(
        number(LEAST, 1),
        "The share of the stock open to the fishery. By default the catch table's column, or 1.",
    )
    mean_weight: float | None = option(
        number(1e-12), "The weight of one fish, in the unit wanted for biomass."
    )
    reporting: float | None = option(
        number(LEAST, 1), "The reporting rate. By default from rewards, or else the table's column."
    )
    rewards: Any = option(
        table(REWARDS, "the rewards table"),
        "A table of high-reward tags, to estimate the reporting rate jointly.",
    )
    N0: float | None = option(number(1), "Fix the stock at time 0, in place of estimating it.")

    def table(self, data: Any) -> Table:
        checked = super().table(data)
        if self.reporting is None and self.rewards is None and "reporting" not in checked:
            raise InputError(
                f"{checked.source} has no column 'reporting'. Add it, or give `reporting` as a "
                "number, or give `rewards` to estimate it."
            )
        return checked

    def problem(self, rows: Table) -> Problem:
        from jaxtag.models.stock_size.fast import FastStockSizeEquations

        pulses = _pulses(self.catch, rows)
        labels, experiment = factorise(rows["experiment"])
        firsts = np.unique(experiment, return_index=True)[1]
        rows.refuse(_faults(rows, pulses))
        experiments, time = rows.take(firsts), pulses["time"]

        release = experiments["release_time"][:, None]
        exposed = (time >= release) & (experiments["released"] > 0)[:, None]
        at = (experiment, np.searchsorted(pulses["pulse"], rows["pulse"]))
        returns, places = np.full(exposed.shape, np.nan), np.full(exposed.shape, -1)
        returns[at], places[at] = rows["returns"], rows.rows
        fished = exposed & (pulses["catch"] > 0)
        returns[~fished] = np.nan
        notes = []
        if absent := int(np.sum(fished & (places < 0))):
            notes.append(
                f"Pulses after a release that have no row ({absent}) count as unobserved, not as 0."
            )

        availability = pulses["availability"] if self.availability is None else self.availability
        scaled_catch = pulses["catch"] / np.where(pulses["catch"] > 0, availability, 1.0)
        least = least_stock(pulses, scaled_catch, self.M)
        if self.N0 is not None and least > self.N0:
            raise InputError(
                f"The catch in {pulses.source} is greater than a stock of N0 = {self.N0:,.0f} "
                f"could yield: that takes at least {np.ceil(least):,.0f} fish."
            )
        losses = self._corrections(experiments)
        counts, data = ({}, {}) if self.rewards is None else _rewards(self.rewards, experiments)
        fish = experiments["released"].sum() + losses.fish
        fish += sum(np.sum(data.get(name, 0)) for name in ("high_released", "reward_returns"))
        data |= losses.data | {
            "catch": pulses["catch"],
            "scaled_catch": scaled_catch,
            "interval": np.diff(time, prepend=0.0),
            "released": experiments["released"],
            "exposed": exposed * 1.0,
            "at_liberty": np.diff(np.maximum(time - release, 0.0), prepend=0.0),
            "least": least,
            "mean_weight": self.mean_weight or 0.0,
        }
        parameters = [
            Parameter("N0", start=TYPICAL * least, bounds=(least, np.inf), fixed=self.N0),
            rate("reporting", self.reporting, experiments, estimable=self.rewards is not None),
            *losses.parameters,
        ]
        if _exceeds_any_stock(parameters, data, returns):
            notes.append(TOO_MANY_RETURNS)
        if counts or losses.counts:
            notes.append(JOINT_FIT)

        keys = {"pulse": pulses["pulse"].astype(np.int64)}
        u, N = Derived("u", scale="logit", keys=keys, via="N0"), Derived("N", keys=keys, via="N0")
        block = Counts(
            returns,
            keys={"experiment": labels[:, None], **keys},
            rows=places,
            columns="returns",
            stage=np.arange(len(time)),
        )
        return Problem(
            FastStockSizeEquations(),
            parameters=parameters,
            counts={"returns": block, **counts, **losses.counts},
            data=data,
            derived=[u, N, Derived("biomass", where=self.mean_weight is not None, via="N0")],
            released=fish,
            note=" ".join([*notes, losses.note]).strip(),
        )

    def advice(self, unidentified: Sequence[str]) -> str:
        return "Fix the rates that the further tables say nothing about."

    def design_table(self, **design: Any) -> pd.DataFrame:
        times = numbers(number(-MAX_YEARS, MAX_YEARS))
        rows = design_rows(design, released=(TAG_COUNTS, ...), release_time=(times, (0.0,)))
        pulses = self.catch.to_frame()[["pulse"]].drop_duplicates()
        return rows.assign(experiment=rows.index + 1).merge(pulses, how="cross").assign(returns=0)


def _pulses(catch: Table, rows: Table) -> Table:
    """The data set's catches in order."""
    declared = [column.name for column in CATCH.columns]
    catch = in_order(part_for(catch, rows, declared, "catch"), "pulse")
    early = np.flatnonzero(np.diff(catch["time"]) < 0) + 1
    catch.refuse(Fault(row, "time", "is before the time of the previous pulse") for row in early)
    if not catch["catch"].any():
        raise InputError(f"{catch.source} has no catch, so it says nothing of the stock's size.")
    return catch


def _faults(rows: Table, pulses: Table) -> Iterator[Fault]:
    """Rows of returns that contradict one another, or the table of catches."""
    yield from rows.repeats(["pulse", "experiment"], "experiment and pulse")
    for name in (name for name in ("release_time", *RATES) if name in rows):
        yield from rows.disagreements(["experiment"], name, "experiment")
    returns = np.nan_to_num(rows["returns"])
    yield from release_faults(rows, [rows["experiment"]], returns, "experiment")
    for row in np.flatnonzero(~np.isin(rows["pulse"], pulses["pulse"])):
        yield Fault(row, "pulse", f"is not a pulse of {pulses.source}")
    for pulse, time, catch in zip(pulses["pulse"], pulses["time"], pulses["catch"], strict=True):
        own = (rows["pulse"] == pulse) & (returns > 0)
        for row in np.flatnonzero(own & (rows["release_time"] > time)):
            reason = (
                f"came back at time {time:g}, before the release at {rows['release_time'][row]:g}"
            )
            yield Fault(row, "returns", reason)
        if returns[own].sum() > catch:
            yield Fault(
                np.argmax(own),
                "pulse",
                f"has {returns[own].sum():.0f} returns from a catch of {catch:g}. Give catches as "
                "numbers of fish, not thousands or tonnes",
            )


def least_stock(pulses: Table, scaled_catch: Floats, M: float) -> float:
    """The N0 at which some pulse takes every available fish."""
    discount = np.exp(M * pulses["time"])
    removed = np.cumsum(pulses["catch"] * discount) - pulses["catch"] * discount
    return float(np.max(removed + scaled_catch * discount))


def _rewards(rewards: Table, experiments: Table) -> tuple[dict[str, Counts], Arrays]:
    """The blocks that estimate the reporting rate, with no standard tag counted twice.

    An experiment's standard tags are in the returns table already, so only its high-reward tags
    are added. Any other experiment adds the split of its returns between the two rewards.
    """
    rewards = in_order(rewards, "experiment")
    rewards = rewards.take(rewards["high_reward_released"] > 0)
    if not len(rewards):
        raise InputError(f"{rewards.source} has no high-reward tags to estimate reporting from.")
    inside = np.isin(rewards["experiment"], experiments["experiment"])
    counts, data = {}, {}
    if inside.any():
        own, at = rewards.take(inside), np.isin(experiments["experiment"], rewards["experiment"])
        returned, released, places = np.full((3, len(experiments)), [[np.nan], [0], [-1]])
        returned[at], released[at] = own["high_reward_returned"], own["high_reward_released"]
        places[at] = own.rows
        counts["high_reward"] = Counts(
            returned,
            keys={"experiment": experiments["experiment"]},
            rows=places.astype(np.int64),
            columns="high_reward_returned",
            table="rewards",
        )
        data["high_released"] = released
    if not inside.all():
        other = rewards.take(~inside)
        block = other.counts(
            "standard_returned", keys=["experiment"], complement="high_reward_returned"
        )
        counts["rewards"] = replace(block, table="rewards")
        data["reward_returns"] = other["standard_returned"] + other["high_reward_returned"]
        released = other["standard_released"] + other["high_reward_released"]
        data["standard_share"] = other["standard_released"] / released
    return counts, data


def _exceeds_any_stock(parameters: list[Parameter], data: Arrays, returns: Floats) -> bool:
    """Whether the returns are more than the known rates allow at the least possible stock."""
    from jaxtag.models.corrections.equations import initial_share, loss_rate

    if (p := known_rates(parameters)) is None:
        return False
    tags = data["released"] * p["reporting"] * initial_share(p)
    N, expected = data["least"], 0.0
    for pulse, catch in enumerate(data["catch"]):
        N = N * np.exp(-p["M"] * data["interval"][pulse])
        tags = tags * np.exp(-loss_rate(p) * data["at_liberty"][:, pulse])
        caught = tags * data["exposed"][:, pulse] * (catch and data["scaled_catch"][pulse] / N)
        expected += caught[~np.isnan(returns[:, pulse])].sum()
        N, tags = N - catch, tags - caught
    return bool(np.nansum(returns) > expected)
