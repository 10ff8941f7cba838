"""Dates known in part, and releases known only as counts, give what exact records give."""

import io
import random

import pandas as pd
import pytest

import jaxtag as jt
from jaxtag.models.base import build_problems
from jaxtag.models.registry import model_class
from jaxtag.tables.writing import to_csv
from jaxtag.tabulation.tabulating import RECIPES
from tests.tabulation.fish import records, simulate

LANDINGS = pd.DataFrame({"date": ["1997-12-01", "1998-12-01"], "catch": [9000, 8000]})


def frames(seed, size=250):
    tables = (pd.DataFrame(rows[1:], columns=rows[0]) for rows in records(simulate(seed, size)))
    releases, recaptures = tables
    return (
        releases.rename(columns={"Tag No.": "tag_number", "Date": "release_date"}),
        recaptures.rename(columns={"TAG_ID": "tag_number", "Recapture date": "recapture_date"}),
    )


def spelt(frame, event, form):
    dates = pd.to_datetime(frame[f"{event}_date"])
    if isinstance(form, str):
        return frame.assign(**{f"{event}_date": dates.dt.strftime(form)})
    parts = {header: dates.dt.strftime(each) for header, each in form.items()}
    return frame.drop(columns=f"{event}_date").assign(**parts)


def assert_alike(kind, exact, vague, **options):
    tables = (jt.tabulate(kind, *pair, **options).table for pair in (exact, vague))
    pd.testing.assert_frame_equal(*tables)


MONTHS = ["%Y-%m", "%b %Y", "%m/%Y", "%Y-%m-00", "99/%m/%Y", "%Y-%m-??"]
MONTHS += [{"Year": "%Y", "Month": "%B"}, {"Year": "%Y", "Month": "%m", "Day": "41"}]


@pytest.mark.parametrize("form", MONTHS, ids=str)
def test_a_month_settles_the_tagging_year(form):
    releases, recaptures = exact = frames(1)
    vague = spelt(releases, "release", form), spelt(recaptures, "recapture", form)
    assert_alike("rates", exact, vague, year_start=4)
    assert_alike("migration", exact, vague, seasons=4)


@pytest.mark.parametrize("form", ["%Y", {"Year": "%Y"}, {"Year": "%Y", "Month": "94"}], ids=str)
@pytest.mark.parametrize("kind", ["rates", "brownie", "reporting", "migration"])
def test_a_year_is_enough_for_a_yearly_table(kind, form):
    releases, recaptures = exact = frames(2)
    vague = spelt(releases, "release", form), spelt(recaptures, "recapture", form)
    assert_alike(kind, exact, vague)


def test_a_year_does_not_settle_a_tagging_year_that_starts_in_april():
    releases = pd.DataFrame({"tag_number": [1, 2, 3], "date": "2001-04-10"})
    recaptures = pd.DataFrame({"tag_number": [1, 2, 3], "date": ["2001", "2002", "2002-02"]})
    result = jt.tabulate("rates", releases, recaptures, year_start=4)
    assert result.table.to_numpy().tolist() == [[2001, 3, 2]]
    assert result.warnings()[0].startswith("1 of 3 returns (33.3%) are left out")
    seasons = pd.DataFrame({"tag_number": [1, 2, 3], "year": [2001, 2002, 2002]})
    result = jt.tabulate("rates", releases, seasons, year_start=4)
    assert result.table.to_numpy().tolist() == [[2001, 3, 1, 2]]
    assert "is taken for the tagging year" in result.warnings()[0]


def test_a_return_stays_where_the_model_can_do_without_its_date():
    releases, recaptures = exact = frames(3)
    yearly = releases, spelt(recaptures, "recapture", "%Y")
    full, vague = (jt.tabulate("single-release", *pair).table for pair in (exact, yearly))
    pd.testing.assert_frame_equal(full.filter(regex=r"y\d"), vague.filter(regex=r"y\d"))
    assert vague[["before", "after"]].to_numpy().sum() == 0
    table = jt.tabulate("migration", *yearly, seasons=4).table
    assert table["returns"].sum() == len(recaptures)
    assert table["season"].isna().any()
    undated = releases, recaptures.assign(recapture_date="UNK")
    assert_alike("reporting", exact, undated)


def test_a_year_that_is_not_the_recaptures_fills_no_blank():
    releases, recaptures = frames(4)
    recaptures = recaptures.assign(Year=1995)
    recaptures.loc[0, "recapture_date"] = None
    result = jt.tabulate("rates", releases, recaptures)
    assert result.left_out["reason"].tolist() == ["missing date"]
    assert "Year cannot stand in" in " ".join(result.warnings())


def test_impossible_parts_are_one_message_a_column():
    releases, recaptures = frames(4)
    recaptures = spelt(recaptures, "recapture", {"Year": "%Y", "Month": "13"})
    with pytest.raises(jt.InputError, match=r"'Month': '13' is not a possible month") as caught:
        jt.tabulate("rates", releases, recaptures)
    assert len(caught.value.problems) == 1


def test_time_at_liberty_in_months():
    releases = pd.DataFrame({"tag_number": [1, 2, 3], "tags": 2})
    recaptures = releases.drop(columns="tags").assign(
        **{"Months at liberty": [6, 6, 18], "tags_returned": [2, 1, 1]}
    )
    table = jt.tabulate("tag-loss", releases, recaptures).table
    assert table.to_numpy().tolist() == [[0.5, 1, 1], [1.5, 1, 0]]
    yearly = jt.tabulate("brownie", releases.assign(date="2001-02-01"), recaptures).table
    assert yearly.to_numpy().tolist() == [[2001, 3, 2, 1]]


def in_batches(releases, recaptures, named_by):
    labels = [name for name in releases if name != "tag_number"]
    releases = releases.assign(batch=releases.groupby(labels).ngroup())
    counts = releases.groupby([*labels, "batch"], as_index=False).size()
    carried = releases[["tag_number", *named_by]]
    return counts.rename(columns={"size": "Number released"}), recaptures.merge(carried).drop(
        columns="tag_number"
    )


@pytest.mark.parametrize("kind", sorted(set(RECIPES) - {"holding"}))
def test_batches_count_as_their_fish(kind):
    releases, recaptures = frames(5)
    exact = releases.assign(length=releases["length"] // 30 * 30), recaptures
    options = {"landings": LANDINGS} if kind == "stock-size" else {}
    assert_alike(kind, exact, in_batches(*exact, ["batch"]), **options)


def test_a_recapture_may_name_its_batch_by_date_and_count_several_returns():
    releases, recaptures = frames(6)
    exact = releases, recaptures = (
        releases.drop(columns="tags"),
        recaptures.drop(columns="tags_returned"),
    )
    batches, returns = in_batches(releases, recaptures, ["release_date", "group", "reward"])
    returns = spelt(
        returns[["release_date", "group", "reward", "recapture_date", "fate"]], "recapture", "%Y"
    )
    counted = returns.value_counts().reset_index()
    assert_alike("rates", exact, (batches, counted))
    accounts = jt.tabulate("rates", batches, counted).accounts
    assert accounts["rows"].tolist() == [len(batches), len(counted)]
    with pytest.raises(jt.InputError, match="differ in group"):
        jt.tabulate("rates", batches, returns.drop(columns="group"))
    with pytest.raises(jt.InputError, match="is fewer than the batch's"):
        jt.tabulate("rates", batches, counted.assign(count=99))
    with pytest.raises(jt.InputError, match="must name each return's release"):
        jt.tabulate("rates", batches, returns.drop(columns="release_date"))


def untidied(releases, recaptures, rng):
    """The records with codes, blanks and vague dates, as an agency might keep them."""
    codes = rng.choice([["HY", "AHY", "U"], ["1", "2", "5+"], ["juvenile", "adult", ""], [""]])
    releases = releases.assign(Age=rng.choices(codes, k=len(releases)))
    fates = rng.choice([["K", "R", ""], ["kept", "released"], ["harvested", ""], [""]])
    sources = rng.choice([["voluntary"], ["voluntary", "solicited", ""]])
    recaptures = recaptures.assign(
        fate=rng.choices(fates, k=len(recaptures)), source=rng.choices(sources, k=len(recaptures))
    )
    forms = rng.choices(["%Y-%m-%d"] * 5 + ["%Y-%m", "%Y", "UNK"], k=len(recaptures))
    dates = map(lambda date, form: date.strftime(form), recaptures["recapture_date"], forms)
    recaptures = recaptures.assign(recapture_date=list(dates))
    blanks = [[rng.random() < 0.03 for _ in recaptures] for _ in range(len(recaptures))]
    return releases, recaptures.mask(pd.DataFrame(blanks, columns=recaptures.columns))


def model_of(kind, result):
    """The model, with the options that no table gives."""
    moves = [{"from": a, "to": b} for a in ("3K", "3L") for b in ("3K", "3L", "3Ps") if a != b]
    solicited = "solicited" in set(result.table.get("source", ()))
    options = {
        "stock-size": {"catch": result.catch, "reporting": 0.7},
        "migration": {"moves": moves},
        "rates": {"sampled_fraction": 0.2} if solicited else {},
    }
    return model_class(kind)(**options.get(kind, {}))


@pytest.mark.parametrize("kind", RECIPES)
def test_whatever_tabulate_writes_fit_accepts(kind):
    for seed in range(6):
        rng = random.Random(seed)
        releases, recaptures = untidied(*frames(seed, rng.choice([30, 200])), rng)
        if kind == "holding":
            recaptures["fate"] = rng.choices(["dead", "shed", "survived", ""], k=len(recaptures))
        options = {"landings": LANDINGS} if kind == "stock-size" else {}
        result = jt.tabulate(kind, releases, recaptures, **options)
        model = model_of(kind, result)
        table = model.table(io.StringIO(to_csv(result.table)))
        assert build_problems(model, table)
        assert len(model.table(result.table)) == len(table)
