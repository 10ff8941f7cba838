"""A model's further tables: how they are given, split among fits, and spoken of."""

import re

import pandas as pd
import pytest

import jaxtag as jt
from jaxtag.models.base import options_of
from jaxtag.models.columns import table_to_fit
from jaxtag.models.options import holds_table
from jaxtag.models.registry import KINDS, model_class
from jaxtag.models.second_tables import list_unused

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


TROUT, REWARDS = jt.example("lake-trout-3-years"), jt.example("placentia-rewards")
DOUBLES, PENS = jt.example("placentia-double-tags"), jt.example("placentia-holding").head(1)
YEARS = pd.DataFrame({"year": [1960, 1961, 1962]})
SIZES = pd.DataFrame({"length": [40, 50, 60], "released": 100, "returns": [5, 9, 7]})
BY_PERIOD = pd.DataFrame({"period": [1, 2], "catch": [3, 7]})
LOSSES = {"double_tags": DOUBLES, "holding": PENS}
BY_YEAR = {"covariates": YEARS}
HARVEST = YEARS.assign(harvest=5000)
#: For every model that has second tables: a main table, its other options, and one of each.
EVERY = {
    jt.Rates: (
        TROUT,
        {},
        {"effort": BY_PERIOD.rename(columns={"catch": "effort"}), "catch": BY_PERIOD}
        | {"harvest": HARVEST}
        | BY_YEAR
        | LOSSES,
    ),
    jt.Brownie: (TROUT, {}, BY_YEAR | {"harvest": HARVEST.assign(reporting=0.2)}),
    jt.Selectivity: (SIZES, {}, {"growth": SIZES[["length"]].assign(recapture_length=70)}),
    jt.Exploitation: (REWARDS, {}, LOSSES),
    jt.StockSize: (RETURNS, {"catch": CATCH}, {"catch": CATCH, "rewards": REWARDS} | LOSSES),
    jt.Migration: (
        MOVED,
        {},
        {
            "moves": pd.DataFrame(MOVES),
            "closed": pd.DataFrame({"region": ["bank"]}),
            "catch": pd.DataFrame({"region": ["bay"], "year": 2020, "catch": 5000}),
        },
    ),
}


def said_of(model, data, by=()):
    """The warnings about a fit's tables, and the lines that list unused columns."""
    table, by = table_to_fit(model, data, by, (), {})
    return " ".join(table.notes), " ".join(list_unused(model, table, by))


def test_every_second_table_is_checked_below():
    for kind in map(model_class, KINDS):
        options = {name for name, option in options_of(kind).items() if holds_table(option)}
        assert options == set(EVERY[kind][2] if kind in EVERY else ())


@pytest.mark.parametrize(
    ("kind", "option"), [(kind, option) for kind in EVERY for option in EVERY[kind][2]]
)
def test_no_column_of_a_second_table_is_ignored_in_silence(kind, option):
    data, options, seconds = EVERY[kind]

    def with_columns(main=data, **columns):
        return said_of(kind(**options | {option: seconds[option].assign(**columns)}), main)

    assert with_columns()[0] == ""
    warned, listed = with_columns(remarks="checked")
    assert re.search(r"Not used: .*remarks", listed)
    assert bool(warned) == (option in ("moves", "closed"))
    assert "'total_cv' is not read" in with_columns(total_cv=0.1)[0]
    areas = twice(data, area=("north", "south"))
    if option == "harvest":  # its labels say whose harvest a row is
        assert with_columns(areas, area="north") == ("", "")
    else:
        assert "applies whatever the area" in with_columns(areas, area="north")[0]


def test_a_column_that_picks_rows_or_serves_a_formula_is_used():
    stocks = twice(RETURNS, stock=("a", "b"))
    catch = twice(CATCH, stock=("a", "b"))
    assert said_of(jt.StockSize(catch=catch), stocks, ["stock"]) == ("", "")
    assert said_of(jt.StockSize(catch=catch), stocks.query("stock == 'a'")) == ("", "")
    weather = YEARS.assign(ice=[3, 1, 2], wind=[5, 7, 6])
    warned, listed = said_of(jt.Rates(F="~ ice", covariates=weather), TROUT)
    assert not warned and listed.endswith("Not used: wind.")


def test_pooled_tag_types_and_values_for_options_are_warned_of():
    doubles = DOUBLES.assign(first_tag_type="anchor", second_tag_type="clip", M=0.3)
    warned = said_of(jt.Exploitation(double_tags=doubles), REWARDS)[0]
    assert "anchor, clip count as one type" in warned and "To set M, give it as an option" in warned


def test_the_command_lists_a_second_tables_unused_columns(cli, tmp_path):
    CATCH.assign(port="Arnold's Cove").to_csv(path := tmp_path / "catch.csv", index=False)
    words = ["fit", "stock-size", "example:placentia-returns", "--catch", str(path)]
    assert "Not used: port." in cli(*words).out
    assert "Not used: port." in cli(*words, "--format", "csv").err


@pytest.mark.slow
def test_a_study_warns_of_them_too():
    model = jt.StockSize(catch=CATCH.assign(catch_se=9000), reporting=0.7)
    study = jt.Study(model=model, design={"released": [500]}, truth={"N0": 25e6}, replicates=10)
    assert any("'catch_se' is not read" in line for line in jt.simulate(study).warnings())
