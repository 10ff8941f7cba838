"""Columns that two of the inputs have: one table given twice, and landings by stock."""

import pandas as pd
import pytest

import jaxtag as jt

FISH = pd.DataFrame(
    {
        "tag_number": ["1", "2", "3"],
        "release_date": "2020-05-01",
        "recapture_date": ["2020-08-01", "2020-11-01", ""],
    }
)


def test_one_column_of_tags_is_not_both_put_on_and_brought_back():
    table = FISH.assign(tags=[2, 1, None])
    with pytest.raises(jt.InputError, match="add the column 'tags_returned'"):
        jt.tabulate("tag-loss", table, table.copy())


def test_a_second_number_at_release_does_not_mean_that_it_came_back():
    table = FISH.assign(second_tag_number=["a", "b", "c"], tags_returned=[2, 1, None])
    counted = jt.tabulate("tag-loss", table, table).table
    assert counted[["one_tag", "two_tags"]].to_numpy().tolist() == [[0, 1], [1, 0]]


def test_length_at_release_is_not_taken_for_growth():
    table = FISH.assign(length=[50, 60, 70])
    assert jt.tabulate("selectivity", table, table).growth is None


def test_pens_may_list_their_survivors():
    pens = pd.DataFrame({"tag_number": ["1", "2", "3"], "fate": ["died", "survived", "shed"]})
    assert jt.tabulate("holding", pens, pens).table.to_numpy().tolist() == [[3, 1, 1]]


RELEASES = pd.DataFrame(
    {"tag_number": ["1", "2", "3", "4"], "release_date": "2021-01-10", "stock": [1, 1, 2, 2]}
)
RECAPTURES = pd.DataFrame(
    {"tag_number": ["1", "3", "4"], "recapture_date": ["2021-02-01", "2021-02-03", "2021-06-01"]}
)
LANDINGS = pd.DataFrame(
    {"date": ["2021-02-01", "2021-02-03", "2021-06-01"], "stock": [1, 2, 1], "catch": [10, 300, 20]}
)


def by_stock(landings, releases=RELEASES):
    return jt.tabulate("stock-size", releases, RECAPTURES, landings=landings, by="stock")


def test_each_stock_keeps_its_own_landings():
    result = by_stock(LANDINGS)
    assert result.catch["stock"].tolist() == [1, 1, 2, 2]
    assert result.catch["catch"].tolist() == [10, 20, 300, 0]
    assert (result.catch["time"] * 365).round().tolist() == [32, 152, 34, 152]
    assert result.table["returns"].tolist() == [1, 0, 1, 0]
    assert result.left_out["reason"].tolist() == ["outside the pulses"]


def test_landings_that_cannot_be_split_are_spoken_of():
    assert (
        "every stock is given the whole catch" in by_stock(LANDINGS.drop(columns="stock")).summary()
    )
    with pytest.raises(jt.InputError, match="no catch for stock 2"):
        by_stock(LANDINGS.assign(stock=1))


def test_an_experiment_that_straddles_a_pulse_is_spoken_of():
    late = RELEASES.assign(release_date=["2021-01-10", "2021-04-01", "2021-01-10", "2021-01-10"])
    assert "50% of the fish were released on the other side" in by_stock(LANDINGS, late).summary()
    assert "other side" not in by_stock(LANDINGS).summary()


def test_a_leap_year_does_not_make_the_next_look_unfinished():
    numbers = [*map(str, range(100))]
    releases = pd.DataFrame({"tag_number": numbers, "release_date": "2020-01-05"})
    dates = ["2020-12-15", "2021-12-15"] * 50
    recaptures = pd.DataFrame({"tag_number": numbers, "recapture_date": dates})
    assert "last_year" not in jt.tabulate("rates", releases, recaptures).summary()
