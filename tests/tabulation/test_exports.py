"""Made-up agency exports, each of which holds returns with S = 0.5 and f = 0.2."""

import io
from pathlib import Path

import pandas as pd
import pytest

import jaxtag as jt

CASES = Path(__file__).parent / "cases"
RELEASES, RECAPTURES = CASES / "releases.csv", CASES / "recaptures.csv"
PLAIN = [[2011, 100, 20, 10, 5], [2012, 100, 0, 20, 10], [2013, 100, 0, 0, 20]]
CONSTANT = jt.Brownie(S="constant", f="constant")


def tabulated(name, kind="brownie", **options):
    files = (CASES / name, RECAPTURES) if name.startswith("releases") else (RELEASES, CASES / name)
    return jt.tabulate(kind, *files, **options)


def pooled(table):
    counts = table[["release_year", "released", "2011", "2012", "2013"]].fillna(0)
    return counts.groupby("release_year", as_index=False).sum().to_numpy().tolist()


def cautions(result):
    return [line for line in result.warnings() if not line.startswith("Of ")]


@pytest.mark.parametrize(
    ("name", "options", "warning"),
    [
        ("recaptures.csv", {}, None),
        ("blank-fate.csv", {}, "68 of 85 returns have a blank fate, and count as harvested"),
        ("inexact-dates.csv", {}, None),
        ("live-sightings.csv", {"where": {"condition": ["dead"]}}, None),
        ("fate-codes.csv", {}, "released count with the harvested"),
        ("releases-age-codes.csv", {}, None),
        ("year-month-day.csv", {}, None),
        ("unknown-date.csv", {}, "1 of 86 returns (1.2%) are left out while their releases stay"),
        ("unknown-date.csv", {"missing": ["UNK"]}, "1 missing date"),
        ("releases-header-twice.csv", {}, None),
    ],
)
def test_each_export_gives_the_right_rates(name, options, warning):
    result = tabulated(name, **options)
    assert pooled(result.table) == PLAIN
    assert warning in " ".join(cautions(result)) if warning else cautions(result) == []
    estimates = jt.fit(CONSTANT, result.table).estimates.set_index("parameter")["estimate"]
    assert estimates[["S", "f"]].tolist() == pytest.approx([0.5, 0.2])


def test_two_dates_are_both_offered(cli):
    command = ["tabulate", "brownie", RELEASES, CASES / "two-date-columns.csv"]
    code, _, err = cli(*command)
    assert (code, "Did you mean" in err) == (2, False)
    assert "could hold it are 'Capture Date', 'Date of Harvest'." in err
    code, out, err = cli(*command, "--recapture-columns", "recapture_date=Date of Harvest")
    assert pooled(pd.read_csv(io.StringIO(out))) == PLAIN
    assert "Not used: Capture Date." in err


def test_a_blank_fate_is_a_harvest_unless_it_is_recoded():
    result = tabulated("blank-fate.csv", "rates")
    assert pooled(result.table) == PLAIN
    assert "68 of 85" in result.table.attrs["notes"][0]
    recoded = tabulated("blank-fate.csv", "rates", recode={"fate": {"": "released"}})
    assert recoded.table.set_index("fate").loc["released"].filter(regex=r"\d").sum().sum() == 68
    assert cautions(recoded) == []


def test_where_knows_the_common_codes():
    result = tabulated("fate-codes.csv", where={"fate": "harvested"})
    assert result.warnings()[0].startswith("42 of 85 returns (49.4%) are left out")
    young = tabulated("releases-age-codes.csv", where={"age": "young"}).table
    assert young["released"].tolist() == [50, 50, 50]


def test_live_sightings_are_noticed_with_or_without_their_column():
    assert "--where condition=dead" in tabulated("live-sightings.csv").warnings()[0]
    unmarked = tabulated("live-sightings.csv", ignore="condition").warnings()[0]
    assert "seen again later" in unmarked
    assert "--where" in unmarked


def test_lost_returns_come_first_and_reach_the_fit_and_its_report(tmp_path):
    recaptures = pd.read_csv(RECAPTURES)
    recaptures.loc[:16, "recapture_date"] = None
    result = jt.tabulate("brownie", CASES / "releases-age-codes.csv", recaptures, year_start=1)
    assert "17 of 85 returns (20.0%)" in (warning := result.warnings()[0])
    assert "too low" in warning
    fit = jt.fit(CONSTANT, result.table)
    assert fit.warnings()[0] == warning
    assert "17 of 85 returns" in jt.write_report(fit, tmp_path).read_text("utf-8")
    (few,) = tabulated("unknown-date.csv").table.attrs["notes"]
    assert few.startswith("1 of 86 returns") and "too low" not in few


def test_banding_ages_become_young_and_adult():
    assert set(tabulated("releases-age-codes.csv").table["age"]) == {"young", "adult"}
    releases = pd.read_csv(RELEASES)
    codes = ["1", "3J", "4", "5", "6", "2"] * 50
    table = jt.tabulate("brownie", releases.assign(**{"Age (EURING)": codes}), RECAPTURES).table
    ages = table.groupby("age")["released"].sum().to_dict()
    assert ages == {"young": 100, "adult": 150, "EURING 2": 50}
    assert jt.fit(CONSTANT, table).statistics["status"].tolist() == ["ok"]
    with pytest.raises(jt.InputError, match=r"'EURING 2' is not an age.*--where"):
        jt.fit(jt.Brownie(S="age"), table)


def test_rewards_in_money_get_one_message_whose_advice_works(cli, tmp_path):
    releases = pd.read_csv(RELEASES).assign(**{"Reward type": ["$5", "$10", "$1,000"] * 100})
    releases.to_csv(path := tmp_path / "releases.csv", index=False)
    code, _, err = cli("tabulate", "rates", path, RECAPTURES)
    advice = "reward=$5:standard,$10:standard,$1,000:high"
    assert (code, err.count("\n"), f"--recode '{advice}'" in err) == (2, 1, True)
    assert "'$5' (100), '$10' (100), '$1,000' (100)" in err
    table = pd.read_csv(
        io.StringIO(cli("tabulate", "rates", path, RECAPTURES, "--recode", advice).out)
    )
    assert table.groupby("reward")["released"].sum().to_dict() == {"high": 100, "standard": 200}


@pytest.mark.parametrize(
    ("header", "words", "message"),
    [
        ("What happened", ["Kept", "Released"], "holds harvested and released and is not read"),
        ("Tag colour", ["standard", "high"], "holds standard and high and is not read"),
        ("Number of fish", [1, 3], "seems to count fish"),
        ("Disposition", ["A", "B"], "is not read as 'fate'"),
    ],
)
def test_an_unused_column_that_may_matter_is_named(header, words, message):
    recaptures = pd.read_csv(RECAPTURES).assign(**{header: (words * 43)[:85], "Angler": "x"})
    result = jt.tabulate("rates", RELEASES, recaptures)
    assert [message in line for line in cautions(result)] == [True]
    assert result.summary().endswith(f"Not used: {header}, Angler.")
    assert cautions(jt.tabulate("rates", RELEASES, recaptures, ignore=[header])) == []


def test_where_acts_on_the_table_that_has_the_column():
    releases = pd.read_csv(RELEASES).assign(Species="mallard")
    others = pd.DataFrame({"tag_number": ["G1"], "release_date": "never", "Species": "gadwall"})
    recaptures = pd.read_csv(RECAPTURES)
    recaptures.loc[85] = ["G1", "2011-11-15"]
    both = pd.concat([releases, others])
    result = jt.tabulate("brownie", both, recaptures, where={"species": "Mallard"})
    assert (pooled(result.table), cautions(result)) == (PLAIN, [])
    assert result.left_out["reason"].tolist() == ["excluded by where", "release left out"]
    with pytest.raises(jt.InputError, match=r"keeps no row.* holds 'mallard', 'gadwall'"):
        jt.tabulate("brownie", both, recaptures, where={"species": "teal"})
    with pytest.raises(jt.InputError, match="no such column"):
        jt.tabulate("brownie", both, recaptures, where={"sex": "F"})


def test_one_table_given_twice_keeps_the_fish_that_never_came_back():
    fish = pd.read_csv(RELEASES).merge(pd.read_csv(RECAPTURES).assign(status="dead"), how="left")
    result = jt.tabulate("brownie", fish, fish, where={"status": "dead"})
    assert (pooled(result.table), cautions(result)) == (PLAIN, [])
    fish["reward"] = "standard"
    assert jt.tabulate("reporting", fish, fish).table["standard_returned"].sum() == 85
