"""Selectivity and the Placentia Bay models beside their papers and peers."""

from collections.abc import Iterator

import pandas as pd

import jaxtag as jt
from benchmarks.places import PEER_DATA
from benchmarks.reference import optimise, tag_loss
from scripts.validation.result import Result, frame_of, furthest
from tests.models import placentia
from tests.models.oracles import reference, statistic, values

EXPECTED_INFORMATION = "The GLM uses expected information, and we use observed."


def table_2() -> Iterator[Result]:
    every, fewer = (
        jt.fit(jt.Reporting(exclude=exclude), "example:placentia-rewards")
        for exclude in (None, "9701")
    )
    printed = reference("placentia-printed-reporting")
    *separate, pooled, without = printed["reporting"]
    ours = values(every, "reporting")
    yield furthest("Table 2: reporting", ours[:-1], printed=separate, within=5e-4)
    why = "The printed counts give ours."
    yield Result("pooled", ours[-1], printed=pooled, within=5e-4, why=why)
    yield Result("pooled without 9701", values(fewer, "reporting")[-1], without, within=5e-4)
    errors = [*values(every, "reporting", "se"), values(fewer, "reporting", "se")[-1]]
    yield furthest("SE", errors, printed=printed["se"], within=5e-4, why=why)


def table_3() -> Iterator[Result]:
    doubles = jt.example("placentia-double-tags")
    fit = jt.fit(jt.TagLoss(method="regression"), doubles)
    why = "The paper does not give its times. We take mid-month, and no intercept."
    for quantity, printed, ours, within in [
        ("tag loss: slope per month", 0.073, values(fit, "shedding").item() / 12, 5e-4),
        ("its SE", 0.027, values(fit, "shedding", "se").item() / 12, 5e-4),
        ("deviance", 7.04, statistic(fit, "deviance"), 5e-3),
        ("df", 6, statistic(fit, "df"), 0),
    ]:
        yield Result(quantity, ours, printed=printed, within=within, why=why)
    why = "The paper's slope is the loss of either of two tags."
    shedding = values(jt.fit(jt.TagLoss(), doubles), "shedding").item()
    yield Result("shedding of one tag, per year", shedding, printed=0.876, within=5e-4, why=why)


def table_4() -> Iterator[Result]:
    printed = reference("placentia-printed-exploitation")
    model = jt.Exploitation(reporting=printed["reporting"], **placentia.LOSSES)
    found = values(jt.fit(model, "example:placentia-rewards"), "u")
    yield furthest("Table 4: u", found, printed=printed["u"], within=5e-4)


def table_7() -> Iterator[Result]:
    model = jt.StockSize(catch="example:placentia-catch", **placentia.LOSSES)
    fit = jt.fit(model, "example:placentia-returns")
    yield Result("N0, millions", values(fit, "N0").item() / 1e6, printed=26, within=0.5)
    why = "The paper's expected returns do not follow from its printed inputs, least of all 9701's."
    cells, pulses = reference("placentia-printed-returns"), reference("placentia-printed-pulses")
    for quantity, printed, ours, within in [
        ("Table 7: expected returns", cells["expected"], fit.cells["expected"], 5e-3),
        ("deviance residuals", cells["deviance_residual"], fit.cells["deviance_residual"], 5e-3),
        ("Pearson residuals", cells["pearson_residual"], fit.cells["pearson_residual"], 5e-3),
        ("N, millions", pulses["N"] / 1e6, values(fit, "N") / 1e6, 5e-3),
        ("u", pulses["u"], values(fit, "u"), 5e-5),
    ]:
        yield furthest(quantity, ours, printed=printed, within=within, why=why)
    yield Result("deviance / df", statistic(fit, "c_hat"), printed=7.18, within=5e-3, why=why)


def paper() -> Iterator[Result]:
    for part in (table_2, table_3, table_4, table_7):
        yield from part()


def statsmodels() -> Iterator[Result]:
    table = placentia.longline()
    fit = jt.fit(jt.Selectivity(), table)
    glm, selectivities, errors = placentia.selectivity_glm(table)
    free = (fit.estimates["flag"] != "fixed").to_numpy()
    yield Result("log-likelihood", statistic(fit, "loglik"), peer=glm.llf, within=1e-5)
    yield furthest("selectivity", fit.estimates["estimate"], peer=selectivities, within=1e-5)
    ours, theirs = fit.estimates["se"][free], pd.Series(errors)[free]
    yield furthest("SE", ours, peer=theirs, within=5e-5, why=EXPECTED_INFORMATION)


def pike() -> Iterator[Result]:
    fit = jt.fit(jt.Selectivity(experiment_effects=True), placentia.pike(PEER_DATA))
    yield Result("log-likelihood", statistic(fit, "loglik"), peer=-25.165897, within=1e-5)
    theirs, (estimates, errors) = placentia.pike_in_r(PEER_DATA), placentia.pike_terms(fit)
    yield furthest("coefficients", estimates, peer=theirs["estimate"], within=1e-5)
    yield furthest("SE", errors, peer=theirs["se"], within=5e-5, why=EXPECTED_INFORMATION)

    found = jt.fit(jt.TagLoss(shedding=0), placentia.PIKE_DOUBLE_TAGS).estimates.iloc[0]
    yield Result("retention of double tags", found["estimate"], peer=0.980519, within=1e-6)
    yield Result("its SE", found["se"], peer=0.007951, within=1e-6)


def carp() -> Iterator[Result]:
    """The records come with no result, so our own SciPy reference is the peer."""
    fish = placentia.carp(PEER_DATA)
    fit = jt.fit(jt.TagLoss(), fish)
    theirs = optimise.fit(tag_loss.likelihood(placentia.counted(fish)))
    yield Result("log-likelihood", statistic(fit, "loglik"), peer=theirs.loglik, within=1e-5)
    yield furthest("tag loss", fit.estimates["estimate"], peer=theirs.x, within=1e-5)
    yield furthest("SE", fit.estimates["se"], peer=theirs.se, within=1e-5)


def rows() -> pd.DataFrame:
    sources = {
        "Placentia Bay cod: Brattey and Cadigan (1998)": paper,
        "Simulated selectivity: statsmodels' GLM": statsmodels,
    }
    if PEER_DATA.is_dir():
        sources |= {
            "Mille Lacs pike (Schwarz): R's glm and the Petersen package": pike,
            "Lake Sorell carp (tagr package, Burch and Robinson): a separate SciPy fit": carp,
        }
    return frame_of(sources)
