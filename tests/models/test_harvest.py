"""Abundance from a harvest table, in Brownie's model and the rates model."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxtag as jt
from jaxtag.inference.uncertainty.intervals import widened, widened_z
from tests.models.oracles import matrix, rows, statistic, values
from tests.models.programme import Fleet, Programme, crossed

YEARS = [1960, 1961, 1962]
HARVEST = pd.DataFrame(
    {"year": YEARS, "harvest": [4000.0, 5000, 3000], "harvest_se": [400, 0, 600]}
)
BANDED = HARVEST.assign(reporting=0.2, reporting_se=0.03)


@pytest.fixture(scope="module")
def trout():
    return jt.example("lake-trout-3-years")


@pytest.fixture(scope="module")
def lincoln(trout):
    derive = {"change": "N[1962] / N[1960]"}
    return jt.fit(jt.Brownie(harvest=BANDED), trout, intervals="wald", derive=derive)


def test_brownie_gives_lincolns_estimate_with_all_three_errors(lincoln, trout):
    # The last cohort's f is its share of returns times its share of that year's returns.
    released, returns = matrix(trout)
    f, se = values(lincoln, "f"), values(lincoln, "f", "se")
    assert f[2] == pytest.approx(returns[2, 2] / released[2])
    N = BANDED["harvest"] * 0.2 / f
    cv = np.sqrt((se / f) ** 2 + (BANDED["harvest_se"] / BANDED["harvest"]) ** 2 + 0.15**2)
    assert rows(lincoln, "N")["year"].tolist() == YEARS
    assert_allclose(values(lincoln, "N"), N, rtol=1e-9)
    assert_allclose(values(lincoln, "N", "se"), N * cv, rtol=1e-9)
    assert_allclose(values(lincoln, "N", "upper"), N * np.exp(1.959964 * cv), rtol=1e-6)
    assert lincoln.covariance().loc["N[1960]", "N[1960]"] == pytest.approx((N * cv)[0] ** 2)
    assert statistic(lincoln, "note") == ""


def test_a_shared_reporting_rate_cancels_from_a_ratio(lincoln):
    f, V = values(lincoln, "f"), lincoln.covariance()
    slopes = pd.Series({"f[1960]": 1 / f[0], "f[1962]": -1 / f[2]})
    cv2 = slopes @ V.loc[slopes.index, slopes.index] @ slopes + 0.1**2 + 0.2**2
    cv = values(lincoln, "change", "se") / values(lincoln, "change")
    assert cv == pytest.approx(np.sqrt(cv2))


@pytest.mark.slow
def test_a_harvest_changes_nothing_else(lincoln, trout):
    plain = jt.fit(jt.Brownie(), trout, intervals="wald")
    for name in ("statistics", "goodness", "cells"):
        pd.testing.assert_frame_equal(getattr(lincoln, name), getattr(plain, name))
    assert_allclose(jt.compare({"with": lincoln, "without": plain}).models["weight"], 0.5)
    empty = trout.assign(**{str(year): trout[str(year)] * 0 for year in YEARS})
    assert statistic(jt.fit(lincoln.model, empty), "status") == "no_data"


@pytest.mark.slow
@pytest.mark.parametrize("method", ["profile", "bootstrap"])
def test_other_intervals_carry_the_harvests_error_too(trout, method):
    """With this many tags, nearly all of N's error is the harvest table's."""
    many = trout * 1000
    many["release_year"] = YEARS
    fit = jt.fit(jt.Brownie(harvest=BANDED), many, intervals=method, replicates=4000)
    sd = np.hypot([0.1, 0, 0.2], 0.15)
    for side, sign in (("lower", -1), ("upper", 1)):
        ratio = values(fit, "N", side) / values(fit, "N")
        assert_allclose(ratio, np.exp(sign * 1.96 * sd), rtol=0.03)


@pytest.mark.parametrize("low", [0.0, -np.inf])
def test_a_widened_test_rejects_at_the_widened_limit(low):
    """The likelihood here is quadratic on the interval's scale, with an error of 2 at 10."""
    value, link = np.array([10.0]), np.log if low == 0 else np.asarray
    own = 0.2 if low == 0 else 2.0
    limits = [(np.exp if low == 0 else np.asarray)(link(value) + side * own) for side in (-2, 2)]
    _, upper = widened(value, limits, np.array([2 * 1.5]), np.array([low]))
    z = widened_z((link(value) - link(upper)) / own, value, upper, np.array([1.5]), np.array([low]))
    assert link(upper) - link(value) == pytest.approx(2 * 1.25 * own) and z == pytest.approx(-2)


@pytest.mark.slow
def test_c_hat_scales_only_the_tags_part(lincoln, trout):
    scaled = jt.fit(lincoln.model, trout, intervals="wald", c_hat=3)
    tags = (values(lincoln, "f", "se") / values(lincoln, "f") * values(lincoln, "N")) ** 2
    assert_allclose(values(scaled, "N", "se") ** 2, values(lincoln, "N", "se") ** 2 + 2 * tags)


@pytest.mark.slow
def test_mallards_match_the_closed_forms(peer_data):
    folder = peer_data / "lincoln-mallard"
    table = pd.read_csv(folder / "recoveries.csv").query("group == 'preseason'")
    fit = jt.fit(jt.Brownie(harvest=folder / "harvest.csv"), table, intervals="wald")
    peer = pd.read_csv(folder / "expected.csv")
    for ours, theirs in (("N", "N_brownie"), ("f", "f_brownie")):
        assert_allclose(values(fit, ours), values(peer, theirs), rtol=1e-4)
        assert_allclose(values(fit, ours, "se"), values(peer, theirs, "se"), rtol=0.01)
    assert "Not used: survey_millions" in fit.summary()


FLEETS = {"line": Fleet(F=(0.1, 0.2, 0.3)), "net": Fleet(F=(0.4, 0.3, 0.2))}
SELECTED = {2: 0.5, 3: 1.0}
OPTIONS = {"fleets": "gear", "selectivity": "age", "max_age": 3, "reporting": 0.5}


def baranov(year, selectivity, gears=FLEETS):
    Z = selectivity * sum(fleet.F[year] for fleet in FLEETS.values()) + 0.2
    return selectivity * sum(FLEETS[gear].F[year] for gear in gears) / Z * (1 - np.exp(-Z))


@pytest.fixture(scope="module")
def aged():
    programme = Programme(FLEETS, crossed(age=[2, 3]), 3, 3)
    programme.selectivity = lambda fish, age, gear: SELECTED[min(age, 3)]
    return programme.table(10**8)[0]


@pytest.mark.slow
def test_rates_give_N_by_age_from_the_fleets_that_are_listed(aged):
    stock = {2: 9000, 3: 4000, 7: 500}
    harvest = [
        {"Age": age, "gear": gear, "year": 2001 + year}
        | {"harvest": N * baranov(year, SELECTED[min(age, 3)], [gear])}
        for age, N in stock.items()
        for gear, year in (("line", 0), ("net", 0), ("net", 2))
    ]
    fit = jt.fit(jt.Rates(**OPTIONS, harvest=harvest), aged, intervals="wald")
    keys = rows(fit, "N")[["age", "year"]].to_numpy().tolist()
    assert keys == [[age, year] for age in stock for year in (2001, 2003)]
    assert_allclose(values(fit, "N"), np.repeat([*stock.values()], 2), rtol=1e-5)
    assert statistic(fit, "note") == ""


@pytest.mark.slow
def test_a_harvest_of_all_ages_gives_N_at_full_selectivity_and_says_so(aged):
    harvest = [{"year": 2001 + year, "harvest": 1000 * baranov(year, 1)} for year in range(3)]
    fit = jt.fit(jt.Rates(**OPTIONS, harvest=harvest), aged, intervals="wald")
    assert_allclose(values(fit, "N"), 1000, rtol=1e-5)
    assert "give the harvest of each class" in statistic(fit, "note")


def test_windows_take_their_own_years():
    model = jt.Rates(windows=2, harvest=HARVEST)
    problems = model.problems(model.table(jt.example("lake-trout-3-years")))
    years = [problem.derived[-1].keys["year"].tolist() for problem in problems]
    assert years == [YEARS[:2], YEARS[1:]]


def sexes(table):
    return pd.concat([table.assign(sex="female"), table.assign(sex="male")])


@pytest.mark.parametrize(
    ("model", "options", "harvest", "change", "message"),
    [
        (jt.Rates, {}, HARVEST.assign(year=[1960, 1961, 1970]), None, "'1970' has no F"),
        (jt.Rates, {"F_first": "year"}, HARVEST, None, "'1960' has no F"),
        (jt.Rates, {}, HARVEST.assign(year=1960), None, "repeats the year"),
        (jt.Rates, {}, HARVEST.assign(harvest=-1), None, "'harvest'"),
        (jt.Rates, {}, HARVEST.assign(harvest=0), None, "error of a harvest of 0"),
        (jt.Rates, {"F": "sex"}, HARVEST, sexes, "F differs by sex"),
        (jt.Rates, {}, HARVEST.assign(sex="both"), sexes, "'both' is not a sex"),
        (jt.Brownie, {}, HARVEST, None, "no column 'reporting'"),
        (jt.Brownie, {}, BANDED.assign(reporting=38), None, "'reporting'"),
        (jt.Brownie, {}, BANDED, lambda table: table.iloc[:2], "'1962' has no f"),
    ],
)
def test_a_harvest_that_cannot_give_N_is_refused(trout, model, options, harvest, change, message):
    with pytest.raises(jt.InputError, match=message):
        jt.fit(model(**options, harvest=harvest), change(trout) if change else trout)
