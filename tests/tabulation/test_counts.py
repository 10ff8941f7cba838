"""From simulated fish, through files, to the table that counting them one at a time gives."""

import datetime
import io
from collections import Counter
from statistics import mean, median_low

import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import jaxtag as jt
from jaxtag.models.base import build_problems
from jaxtag.models.registry import KINDS, model_class
from jaxtag.tabulation.tabulating import RECIPES
from tests.tables.saving import text, workbook
from tests.tabulation.fish import ONE_DAY, records, simulate


def norwegian(rows):
    def spell(cell):
        return (
            f"{cell:%d.%m.%Y}" if isinstance(cell, datetime.date) else str(cell).replace(".", ",")
        )

    return text([rows[0], *([*map(spell, row)] for row in rows[1:])], ";", "\r\n").encode("cp1252")


SAVES = {"csv": lambda rows: text(rows).encode(), "norwegian": norwegian}
SAVES["xlsx"] = lambda rows: workbook(Fish=rows)
seeds, months = st.integers(0, 10**6), st.integers(1, 12)
saves = st.sampled_from(list(SAVES))
quick = settings(max_examples=4)


def tabulated(kind, school, save, model=None, **options):
    files = [io.BytesIO(SAVES[save](rows)) for rows in records(school)]
    result = jt.tabulate(kind, *files, **options)
    totals = result.accounts.groupby("table")["rows"].sum()
    assert totals["releases"] == len(school)
    assert totals["recaptures"] == sum(bool(fish.caught) for fish in school)
    assert len(result.left_out) == result.accounts.query("outcome != 'counted'")["rows"].sum()
    model = model(result) if model else model_class(kind)()
    assert build_problems(model, model.table(result.table))
    return result


def counts(table, keys, column):
    return +Counter(
        {tuple(row[:-1]): row[-1] for row in table[[*keys, column]].dropna().to_numpy(object)}
    )


def year_of(day, start):
    return day.year - (day.month < start)


def test_every_kind_of_model_has_a_recipe():
    assert set(RECIPES) == set(KINDS)


@quick
@given(seeds, saves, months)
def test_cohorts(seed, save, start):
    school = simulate(seed)
    model = lambda _: jt.Rates(reporting=0.5)  # noqa: E731
    table = tabulated("rates", school, save, model, year_start=start, last_year=1998).table
    keys = ["group", "reward", "tags", "release_year"]

    def cohort(fish):
        return fish.group, fish.reward, fish.tags, year_of(fish.released, start)

    assert counts(table, keys, "released") == Counter(map(cohort, school))
    long = (
        table.drop(columns="released")
        .melt([*keys, "fate", "tags_returned"])
        .astype({"variable": int})
    )
    assert long["value"].isna().equals(long["variable"] < long["release_year"])
    assert counts(long, [*keys, "fate", "tags_returned", "variable"], "value") == Counter(
        (*cohort(fish), fish.fate, fish.tags_returned, year_of(fish.caught, start))
        for fish in school
        if fish.caught and year_of(fish.caught, start) <= 1998
    )


@quick
@given(seeds, saves)
def test_single_release(seed, save):
    school = simulate(seed)
    table = tabulated("single-release", school, save).table
    last = max(fish.caught.year for fish in school if fish.caught)
    assert table["released"].sum() == len(school)
    for row in table.to_dict("records"):
        own = [fish for fish in school if fish.experiment == row["experiment"]]
        date = median_low(fish.released for fish in own)
        caught = [fish.caught for fish in own if fish.caught and fish.tag_type == row["tag"]]
        later = [(day.month, day.day) for day in caught if day.year > date.year]
        assert (row["date"], row["last_year"]) == (str(date), last)
        assert row["before"] == sum(day < (date.month, date.day) for day in later)
        assert row["before"] + row["after"] == len(later)
        for n in range(last - 1995 + 1):
            expected = sum(day.year == date.year + n for day in caught)
            assert row[f"y{n}"] == (expected if date.year + n <= last else None)


@quick
@given(seeds, saves, st.sampled_from([(None, 365), (0.5, 182)]))
def test_length_classes(seed, save, window):
    school = simulate(seed)
    options = {"width": 5, "top": 80, "min_length": 42, "window": window[0]}
    table = tabulated("selectivity", school, save, **options).table
    long_enough = [fish for fish in school if fish.length >= 42]

    def batch(fish):
        return fish.experiment, min(fish.length // 5 * 5, 80)

    keys = ["gear", "experiment", "length"]
    released = Counter((gear, *batch(fish)) for fish in long_enough for gear in ("trap", "trawl"))
    assert counts(table, keys, "released") == released
    back = [fish for fish in long_enough if fish.caught and fish.days <= window[1]]
    assert counts(table, keys, "returns") == Counter((fish.gear, *batch(fish)) for fish in back)
    last = table.iloc[-1]
    lengths = [f.length for f in long_enough if batch(f) == (last["experiment"], last["length"])]
    assert last["mean_length"] == pytest.approx(mean(lengths))


@quick
@given(seeds, saves)
def test_rewards_and_days_at_liberty(seed, save):
    school = simulate(seed)
    table = tabulated("exploitation", school, save).table
    assert table["experiment"].tolist() == ["E1", "E3", "E5", "E7", "E9", "E11"]
    for row in table.to_dict("records"):
        own = [fish for fish in school if fish.experiment == row["experiment"]]
        for reward, name in (("standard", "standard"), ("high", "high_reward")):
            back = [bool(fish.caught) for fish in own if fish.reward == reward]
            assert (row[f"{name}_released"], row[f"{name}_returned"]) == (len(back), sum(back))
        date = median_low(fish.released for fish in own)
        days = mean((fish.caught - date).days for fish in own if fish.caught)
        assert row["days_at_liberty"] == pytest.approx(days)
    assert tabulated("reporting", school, save).table.equals(table.iloc[:, :-1])


@quick
@given(seeds, saves)
def test_double_tags(seed, save):
    school = simulate(seed)
    table = tabulated("tag-loss", school, save).table
    for tags, name in ((1, "one_tag"), (2, "two_tags")):
        assert counts(table, ["time"], name) == Counter(
            (fish.days / 365.25,)
            for fish in school
            if fish.caught and fish.tags == 2 and fish.tags_returned == tags
        )


@quick
@given(seeds, saves, months)
def test_regions_and_seasons(seed, save, start):
    school = simulate(seed)
    model = lambda _: jt.Migration(reporting=0.7)  # noqa: E731
    table = tabulated("migration", school, save, model, seasons=4, year_start=start).table

    def when(day):
        return year_of(day, start), (day.month - start) % 12 // 3 + 1

    def release(fish):
        tag = "high" if fish.reward == "high" else ["single", "double"][fish.tags - 1]
        return fish.region, *when(fish.released), tag

    keys = ["release_region", "release_year", "release_season", "tag"]
    assert counts(table, keys, "released") == Counter(map(release, school))
    assert counts(
        table, [*keys, "region", "year", "season", "tags_returned"], "returns"
    ) == Counter(
        (*release(fish), fish.found_in, *when(fish.caught), fish.tags_returned)
        for fish in school
        if fish.caught
    )


@quick
@given(seeds, saves)
def test_pulses(seed, save):
    school, opening = simulate(seed), datetime.date(1997, 1, 1)
    spells = [range(130, 150), range(180, 200, 3), range(270, 275)]
    landings = [[opening + (n - 1) * ONE_DAY, 500 + n * seed % 97] for days in spells for n in days]
    file = io.BytesIO(SAVES[save]([["Date", "Weight"], *landings]))
    model = lambda result: jt.StockSize(catch=result.catch, reporting=0.7)  # noqa: E731
    result = tabulated("stock-size", school, save, model, landings=file, mean_weight=2)
    for days, (_, time, catch) in zip(spells, result.catch.to_numpy(), strict=True):
        fish = {n: (500 + n * seed % 97) / 2 for n in days}
        assert catch == sum(fish.values())
        assert time == pytest.approx(sum(n * fish[n] for n in days) / catch / 365)
    edges = [130, 180, 270, 275]
    for row in result.table.to_dict("records"):
        own = [f for f in school if f.experiment == row["experiment"] and f.reward == "standard"]
        days = [(fish.caught - opening).days + 1 for fish in own if fish.caught]
        date, pulse = median_low(fish.released for fish in own), row["pulse"]
        year_length = 366 if date.year == 1996 else 365
        release_time = date.year - 1997 + date.timetuple().tm_yday / year_length
        assert (row["released"], row["release_time"]) == (len(own), pytest.approx(release_time))
        returns = sum(edges[pulse - 1] <= day < edges[pulse] for day in days)
        at_liberty = release_time <= result.catch["time"][pulse - 1]
        assert row["returns"] == (returns if at_liberty else None)


def test_the_lake_trout_come_back_from_single_fish_and_fit_alike(cli, tmp_path):
    trout = jt.example("lake-trout-3-years")
    releases, recaptures = [["tag", "date"]], [["tag", "date"]]
    for year, released, *returns in trout.fillna(0).astype(int).to_numpy():
        releases += [[f"{year}-{n}", f"{year}-10-01"] for n in range(released)]
        years = [1960 + n for n, count in enumerate(returns) for _ in range(count)]
        recaptures += [[f"{year}-{n}", f"{later + 1}-02-01"] for n, later in enumerate(years)]
    (book := tmp_path / "fish.xlsx").write_bytes(workbook(Out=releases, Back=recaptures))
    code, out, _ = cli("tabulate", "rates", f"{book}#Out", f"{book}#Back", "--year-start", "Oct")
    assert (code, out) == (0, cli("example", "lake-trout-3-years").out)
    table = jt.tabulate("rates", f"{book}#Out", f"{book}#Back", year_start=10).table
    fits = [jt.fit(jt.Rates(reporting=0.18), each).estimates for each in (table, trout)]
    pd.testing.assert_frame_equal(*fits)
