"""Migration with moves that differ by year, and with catches that give the stock by region."""

import json

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxtag as jt
from tests.models.oracles import means, rows, statistic, values

U = {"bank": [0.10, 0.20, 0.15], "bay": [0.20, 0.10, 0.25]}
LEAVING = [0.1, 0.4]  # the bay, after each of the first two years
MOVES = [{"from": "bay", "to": "bank", "year": year} for year in (2001, 2002)]
CATCH = pd.DataFrame(
    {"region": ["bank", "bay", "bay"], "year": [2002, 2001, 2003], "catch": [9e4, 5e4, 7e4]}
)
KEYS = ["release_region", "release_year", "released", "region", "year"]


def follow(stream, released):
    """Single fish from a release in each region and year, with M = 0.2 and full reporting."""
    table = []
    for origin in U:
        for first in range(3):
            where = np.full(released, origin, dtype="U4")
            for year in range(first, 3):
                exposure = 0.5 if year == first else 1.0
                where = where[stream.random(len(where)) < np.exp(-0.2 * exposure)]
                u = np.where(where == "bay", U["bay"][year], U["bank"][year])
                caught = stream.random(len(where)) < u
                for region in U:
                    cell = (origin, 2001 + first, released, region, 2001 + year)
                    table.append((*cell, np.sum(caught & (where == region))))
                where = where[~caught]
                where[stream.random(len(where)) < [*LEAVING, 0][year]] = "bank"
    return pd.DataFrame(table, columns=[*KEYS, "returns"])


@pytest.fixture(scope="module")
def table():
    return follow(np.random.default_rng(1), 20_000)


def model(**changes):
    return jt.Migration(**{"moves": MOVES, "reporting": 1, "catch": CATCH} | changes)


@pytest.fixture(scope="module")
def fit(table):
    return jt.fit(model(), table, c_hat=1, intervals="wald")


def test_each_years_move_is_recovered_from_single_fish(fit):
    moves = rows(fit, "movement")
    assert moves["move"].tolist() == ["bay to bank after 2001", "bay to bank after 2002"]
    assert (np.abs(moves["estimate"] - LEAVING) < 3 * moves["se"]).all()
    assert (moves["se"] < 0.015).all()
    assert (np.abs(values(fit, "u") - np.ravel([*U.values()])) < 3.5 * values(fit, "u", "se")).all()
    assert fit.warnings() == []


def test_the_stock_is_the_catch_over_u_with_the_same_cv(fit):
    both = CATCH.merge(rows(fit, "N")).merge(rows(fit, "u"), on=["region", "year"])
    assert len(both) == len(rows(fit, "N")) == 3
    assert_allclose(both["estimate_x"], both["catch"] / both["estimate_y"])
    assert_allclose(both["se_x"] / both["estimate_x"], both["se_y"] / both["estimate_y"])


@pytest.mark.slow
def test_one_name_in_every_year_is_the_move_without_years(table):
    named = [move | {"movement": "out"} for move in MOVES]
    always = [{"from": "bay", "to": "bank", "movement": "out"}]
    shared, steady, own = (jt.fit(model(moves=moves), table) for moves in (named, always, MOVES))
    assert_allclose(shared.estimates["estimate"], steady.estimates["estimate"], rtol=1e-6)
    assert jt.compare(steady, own).tests["p_value"].item() < 1e-6


@pytest.mark.slow
def test_a_move_may_belong_to_one_year_of_release(table):
    moves = [{"from": "bay", "to": "bank", "release_year": 2002}]
    fit = jt.fit(model(moves=moves), table)
    assert rows(fit, "movement")["move"].item() == "bay to bank if released in 2002"
    assert set(fit.details["left_out"]["release_year"]) == {2001}


@pytest.mark.slow
def test_a_pooled_u_serves_several_catches_and_a_weight_gives_biomass(cli, table, tmp_path):
    files = {
        "returns": table,
        "moves": pd.DataFrame(MOVES),
        "catch": CATCH.assign(weight=[9, 5, 7]),
    }
    for name, frame in files.items():
        frame.to_csv(tmp_path / name, index=False)
    options = "--reporting 1 --u region --intervals profile --format json".split()
    options += ["--moves", str(tmp_path / "moves"), "--catch", str(tmp_path / "catch")]
    done = cli("fit", "migration", str(tmp_path / "returns"), *options)
    found = pd.DataFrame(json.loads(done.out)["estimates"])
    for own, of_u in (("estimate", "estimate"), ("lower", "upper"), ("upper", "lower")):
        u = values(found, "u", of_u)[[0, 1, 1]]
        assert_allclose(values(found, "N", own), CATCH["catch"] / u, rtol=1e-6)
        assert_allclose(values(found, "biomass", own), [9, 5, 7] / u, rtol=1e-6)


@pytest.mark.slow
def test_a_catch_without_returns_gives_only_a_lower_limit(table):
    empty = table.eval("region == 'bank' and year == 2002")
    fit = jt.fit(model(), table.assign(returns=table["returns"] * ~empty), intervals="profile")
    stock = rows(fit, "N").iloc[0]
    assert statistic(fit, "status") == "boundary"
    assert (stock["estimate"], stock["upper"]) == (np.inf, np.inf)
    assert stock["lower"] == pytest.approx(9e4 / values(fit, "u", "upper")[1])
    assert np.isfinite(rows(fit, "N")[["se", "lower", "upper"]][1:]).all(axis=None)


@pytest.mark.slow
def test_intervals_cover_on_single_fish():
    stream, sets = np.random.default_rng(2), 400
    tables = pd.concat(follow(stream, 500).assign(set=i) for i in range(sets))
    found = jt.fit(model(), tables, by="set", intervals="profile").estimates
    found = found[found["parameter"].isin(["movement", "N"])]
    truth = [*LEAVING, 9e4 / 0.2, 5e4 / 0.2, 7e4 / 0.25]
    lower, upper = (found[side].to_numpy().reshape(sets, -1) for side in ("lower", "upper"))
    coverage = ((lower <= truth) & (truth <= upper)).mean(axis=0)
    print(coverage)
    assert (coverage > 0.92).all()


@pytest.mark.slow
def test_a_study_measures_yearly_moves_and_stocks():
    study = jt.Study(
        model=model(),
        design={"regions": ["bay", "bank"], "released": 50_000, "cohorts": 3, "first_year": 2001},
        truth={"u": 0.2, "movement": LEAVING},
        parameters=["movement", "N"],
        intervals="wald",
        replicates=100,
    )
    assert_allclose(means(jt.simulate(study)), [*LEAVING, *CATCH["catch"] / 0.2], rtol=0.02)


def test_a_move_in_a_year_outside_the_study_is_named(table):
    moves = [*MOVES, {"from": "bay", "to": "bank", "year": 2020, "movement": 0.1}]
    assert "rows with year 2020 are not used" in model(moves=moves).table(table).notes[0]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"moves": [*MOVES, {"from": "bay", "to": "bank"}]}, "already gives the same fish"),
        ({"catch": CATCH.assign(year=[2002, 2001, 2004])}, "has no u, as the returns run from"),
        ({"catch": CATCH.assign(region="Bay")}, "is not a region"),
        ({"catch": CATCH.assign(year=2001)}, "repeats the region and period"),
        ({"catch": CATCH.assign(catch=12)}, "put tonnes in a column 'weight'"),
        ({"catch": CATCH.drop(columns="catch")}, "needs a column 'catch'"),
        ({"catch": CATCH.assign(season=2)}, "must be a season from 1 to 1"),
        ({"closed": [{"region": "bank", "year": 2002}]}, "no u, as it is closed"),
    ],
)
def test_nonsense_is_refused_with_its_cause(table, options, message):
    with pytest.raises(jt.InputError, match=message):
        jt.fit(model(**options), table)


def test_a_catch_that_no_tagged_fish_can_meet_is_named(table):
    early = CATCH.assign(year=[2001, 2001, 2003])
    problem = model(catch=early).problem(model().table(table.query("release_region == 'bay'")))
    assert "No tagged fish can be caught in bank 2001" in problem.note


def test_a_years_catch_is_not_spread_over_its_seasons():
    catch = [{"region": "3Psc", "year": 1997, "catch": 1e6}]
    seasonal = jt.Migration(moves=jt.example("migration-moves"), reporting=0.7, catch=catch)
    with pytest.raises(jt.InputError, match="has no column 'season'"):
        jt.fit(seasonal, jt.example("migration"))
