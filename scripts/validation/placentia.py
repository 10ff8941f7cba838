"""Selectivity and the Placentia Bay models beside their papers and peers."""

from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

import jaxtag as jt
from benchmarks.places import PEER_DATA
from benchmarks.reference import optimise, tag_loss
from tests.models import placentia
from tests.models.oracles import reference, statistic, values

PAPER = "Brattey and Cadigan (1998)"


class Row(NamedTuple):
    source: str
    quantity: str
    printed: float
    peer: float
    ours: float
    remark: str


def _printed(
    where: str, quantity: str, printed: float, ours: float, digits: int, cause: str = ""
) -> Row:
    """A row that states any difference in the printed digits, and its cause where known."""
    differs = abs(ours - printed) > 0.5 * 10.0**-digits
    remark = f"Ours differs by {ours - printed:+,.{max(digits + 1, 0)}f}. {cause}" * bool(differs)
    return Row(f"{PAPER}, {where}", quantity, printed, np.nan, ours, remark.strip())


def _peer(
    source: str, quantity: str, peer: float, ours: float, tolerance: float = 1e-5, cause: str = ""
) -> Row:
    differs = not abs(ours - peer) <= tolerance
    remark = f"Ours differs by {ours / peer - 1:+.2%}. {cause}" * differs
    return Row(source, quantity, np.nan, peer, ours, remark.strip())


def table_2() -> Iterator[Row]:
    every, fewer = (
        jt.fit(jt.Reporting(exclude=exclude), "example:placentia-rewards").estimates
        for exclude in (None, "9701")
    )
    found = pd.concat([every, fewer[-1:]]).itertuples()
    printed = reference("placentia-printed-reporting").itertuples()
    for theirs, ours in zip(printed, found, strict=True):
        label = theirs.experiment
        cause = "The printed counts, put in equation {}, give ours."
        yield _printed(
            "Table 2", f"reporting, {label}", theirs.reporting, ours.estimate, 3, cause.format(1)
        )
        yield _printed("Table 2", f"SE, {label}", theirs.se, ours.se, 3, cause.format(2))


def table_3() -> Iterator[Row]:
    doubles = jt.example("placentia-double-tags")
    fit = jt.fit(jt.TagLoss(method="regression"), doubles)
    cause = "Ours is through the origin at mid-month; the paper does not give its times."
    for quantity, printed, ours, digits in [
        ("regression slope, per month", 0.073, values(fit, "shedding").item() / 12, 3),
        ("SE of the slope", 0.027, values(fit, "shedding", "se").item() / 12, 3),
        ("deviance of the regression", 7.04, statistic(fit, "deviance"), 2),
        ("its df", 6, statistic(fit, "df"), 0),
    ]:
        yield _printed("section 3.7", quantity, printed, ours, digits, cause)
    cause = "The paper's slope is the loss of either of two tags, about twice that of one."
    shedding = values(jt.fit(jt.TagLoss(), doubles), "shedding").item()
    yield _printed("section 3.7", "shedding of one tag, per year", 0.876, shedding, 3, cause)


def table_4() -> Iterator[Row]:
    printed = reference("placentia-printed-exploitation")
    model = jt.Exploitation(reporting=printed["reporting"], **placentia.LOSSES)
    found = values(jt.fit(model, "example:placentia-rewards"), "u")
    for theirs, ours in zip(printed.itertuples(), found, strict=True):
        yield _printed("Table 4", f"u, {theirs.experiment}", theirs.u, ours, 3)


def table_7() -> Iterator[Row]:
    model = jt.StockSize(catch="example:placentia-catch", **placentia.LOSSES)
    fit = jt.fit(model, "example:placentia-returns")
    yield _printed("section 3.10", "N0, millions", 26, values(fit, "N0").item() / 1e6, 0)
    cause = "The paper's means in Table 7b do not follow exactly from its printed inputs."
    yield _printed("section 3.10", "deviance / df", 7.18, statistic(fit, "c_hat"), 2, cause)
    pulses = reference("placentia-printed-pulses").itertuples()
    for theirs, N, u in zip(pulses, values(fit, "N"), values(fit, "u"), strict=True):
        pulse = f"pulse {theirs.pulse}"
        yield _printed("Table 7a", f"N in thousands, {pulse}", theirs.N / 1e3, N / 1e3, 1, cause)
        yield _printed("Table 7a", f"u, {pulse}", theirs.u, u, 4, cause)
    printed = reference("placentia-printed-returns")
    for name in ("expected", "deviance_residual", "pearson_residual"):
        for theirs, ours in zip(printed.itertuples(), fit.cells[name], strict=True):
            quantity = f"{name.replace('_', ' ')}, {theirs.experiment}, pulse {theirs.pulse}"
            why = cause + " Those of 9701 are furthest off." * (theirs.experiment == "9701")
            yield _printed("Table 7b", quantity, getattr(theirs, name), ours, 2, why)


EXPECTED_INFORMATION = "The peer uses expected information, and we use observed."


def statsmodels() -> Iterator[Row]:
    source, table = "statsmodels GLM, 137 simulated experiments", placentia.longline()
    fit = jt.fit(jt.Selectivity(), table)
    glm, selectivities, errors = placentia.selectivity_glm(table)
    yield _peer(source, "deviance", glm.deviance, statistic(fit, "deviance"))
    yield _peer(source, "log-likelihood", glm.llf, statistic(fit, "loglik"))
    for ours, selectivity, se in zip(
        fit.estimates.itertuples(), selectivities, errors, strict=True
    ):
        yield _peer(source, f"selectivity, {ours.length:g} cm", selectivity, ours.estimate)
        if ours.flag != "fixed":
            yield _peer(source, f"SE, {ours.length:g} cm", se, ours.se, cause=EXPECTED_INFORMATION)


def pike(peer_data: Path) -> Iterator[Row]:
    source = "R glm, Mille Lacs pike (Petersen package, Schwarz)"
    fit = jt.fit(jt.Selectivity(experiment_effects=True), placentia.pike(peer_data))
    yield _peer(source, "deviance", 5.933224, statistic(fit, "deviance"))
    yield _peer(source, "log-likelihood", -25.165897, statistic(fit, "loglik"))
    terms = placentia.pike_in_r(peer_data).itertuples()
    for theirs, estimate, se in zip(terms, *placentia.pike_terms(fit), strict=True):
        yield _peer(source, f"coefficient {theirs.term}", theirs.estimate, estimate)
        yield _peer(source, f"SE, {theirs.term}", theirs.se, se, cause=EXPECTED_INFORMATION)

    source = "Double-tagged Mille Lacs pike (Petersen package, Schwarz)"
    found = jt.fit(jt.TagLoss(shedding=0), placentia.PIKE_DOUBLE_TAGS).estimates.iloc[0]
    yield _peer(source, "retention", 0.980519, found["estimate"], 1e-6)
    yield _peer(source, "SE of retention", 0.007951, found["se"], 1e-6)


def carp(peer_data: Path) -> Iterator[Row]:
    """The records come with no result, so our own SciPy reference is the peer."""
    source = "SciPy reference, Lake Sorell carp (tagr package, Burch and Robinson)"
    fish = placentia.carp(peer_data)
    fit = jt.fit(jt.TagLoss(), fish)
    theirs = optimise.fit(tag_loss.likelihood(placentia.counted(fish)))
    yield _peer(source, "log-likelihood", theirs.loglik, statistic(fit, "loglik"))
    for ours, estimate, se in zip(fit.estimates.itertuples(), theirs.x, theirs.se, strict=True):
        yield _peer(source, ours.parameter, estimate, ours.estimate)
        yield _peer(source, f"SE of {ours.parameter}", se, ours.se)


def rows() -> pd.DataFrame:
    """A row for each quantity. `remark` is empty only where the two values agree."""
    found = [*table_2(), *table_3(), *table_4(), *table_7(), *statsmodels()]
    if PEER_DATA.is_dir():
        found += [*pike(PEER_DATA), *carp(PEER_DATA)]
    return pd.DataFrame(found)
