"""A model's further tables: how they are given, split among fits, and spoken of."""

import pandas as pd
import pytest

import jaxtag as jt

RETURNS, CATCH = jt.example("placentia-returns"), jt.example("placentia-catch")
MOVED = pd.DataFrame(
    [
        ("bay", 2020, 800, "bay", 2020, 61),
        ("bay", 2020, 800, "bay", 2021, 35),
        ("bay", 2020, 800, "bank", 2021, 9),
        ("bank", 2020, 600, "bank", 2020, 30),
        ("bank", 2020, 600, "bank", 2021, 22),
    ],
    columns=["release_region", "release_year", "released", "region", "year", "returns"],
)
MOVES = [{"from": "bay", "to": "bank"}]


def twice(frame, **labels):
    ((name, (first, second)),) = labels.items()
    return pd.concat([frame.assign(**{name: own}) for own in (first, second)], ignore_index=True)


def estimates(fit, name):
    return fit.estimates.loc[fit.estimates["parameter"] == name, "estimate"].tolist()


def test_each_stock_gets_its_own_catch():
    catch = twice(CATCH, stock=(1, 2))
    catch.loc[catch["stock"] == 2, "catch"] *= 3
    fit = jt.fit(jt.StockSize(catch=catch), twice(RETURNS, stock=("1", "2")), by="stock")
    (alone,) = estimates(jt.fit(jt.StockSize(catch=CATCH), RETURNS), "N0")
    # Returns depend on the catch only through its ratio to the stock.
    assert estimates(fit, "N0") == pytest.approx([alone, 3 * alone])


def test_a_stock_without_a_catch_does_not_borrow_one():
    model = jt.StockSize(catch=CATCH.assign(stock="3Ps"))
    with pytest.raises(jt.InputError, match="no rows for stock 3L"):
        jt.fit(model, twice(RETURNS, stock=("3Ps", "3L")), by="stock")
    with pytest.raises(jt.InputError, match="no catch for stock 3L"):
        jt.fit(model, RETURNS.assign(stock="3L"))


def test_pens_are_split_by_gear_or_said_to_be_pooled():
    model = jt.Exploitation(reporting=0.6, holding=jt.example("placentia-holding"))
    rewards = jt.example("placentia-rewards")
    apart = jt.fit(model, twice(rewards, gear=("handline", "trap")), by="gear")
    assert estimates(apart, "tagging_mortality") == pytest.approx([1 / 200, 26 / 102], rel=1e-4)
    assert "pens of" not in " ".join(apart.warnings())
    assert "pens of handline, trap" in " ".join(jt.fit(model, rewards).warnings())


def test_a_fishery_is_closed_only_for_its_own_group():
    closed = [{"size": "small", "region": "bank", "year": 2020}]
    model = jt.Migration(moves=MOVES, closed=closed, reporting=0.8)
    fit = jt.fit(model, twice(MOVED, size=("large", "small")), by="size")
    assert fit.details["left_out"][["size", "returns"]].to_numpy().tolist() == [["small", 30]]
    assert fit.statistics["note"].str.contains("leaves out 30").tolist() == [False, True]


def test_any_second_table_may_be_a_list_of_rows():
    listed = jt.StockSize(catch=CATCH.to_dict("records"))
    assert listed.catch["catch"].tolist() == CATCH["catch"].tolist()


def test_messages_name_a_second_table_and_a_mend_that_reaches_it():
    with pytest.raises(
        jt.InputError, match=r"the catch table has no column 'catch'.*rename it"
    ) as e:
        jt.StockSize(catch=pd.DataFrame({"pulse": [1], "time": [0.4], "Fish landed": [9]}))
    assert "--columns" not in str(e.value)


def test_a_fit_repeats_what_reading_a_second_table_left_out():
    doubles = pd.DataFrame({"time": [0.5, 1, 1, 1, 2], "tags": [2, 1, 2, None, 1]})
    fit = jt.fit(jt.Exploitation(double_tags=doubles), jt.example("placentia-rewards"))
    assert any("1 of 5 rows of the double-tag table" in line for line in fit.warnings())


def test_migration_speaks_of_what_it_does_not_read():
    model = jt.Migration(moves=[MOVES[0] | {"probability": 0.2}], reporting=0.8)
    said = " ".join(jt.fit(model, MOVED.assign(tagging_mortality=0.1)).warnings())
    assert "'probability' is not read" in said and "'tagging_mortality' is not used" in said
    with pytest.raises(jt.InputError, match="write high in a column 'tag'"):
        jt.fit(model, MOVED.assign(reward="High"))
    with pytest.raises(jt.InputError, match=r"For 15 weeks, write 0\.288"):
        jt.Migration(early_shedding=0.4, early_duration=15)


def test_known_values_go_by_name():
    fit = jt.fit(jt.Migration(moves=MOVES, reporting=0.8, u="bay=0.2,bank=0.05"), MOVED)
    known = fit.estimates.query("parameter == 'u'")
    assert dict(zip(known["region"], known["estimate"], strict=True)) == {"bay": 0.2, "bank": 0.05}
    table = pd.DataFrame(
        {"experiment": ["10", "2"], "released": 100, "returns": 10, "days_at_liberty": 0}
    )
    fit = jt.fit(jt.Exploitation(reporting={"10": 0.5, 2: 0.25}), table)
    assert estimates(fit, "u") == pytest.approx([0.4, 0.2])
    with pytest.raises(jt.InputError, match="reporting has no value for '2'"):
        jt.fit(jt.Exploitation(reporting="10=0.5"), table)
