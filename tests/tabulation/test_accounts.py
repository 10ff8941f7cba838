"""Every row is counted, or listed with its reason."""

import contextlib
import io
import json
import random

import pandas as pd
import pytest

import jaxtag as jt
from jaxtag.tabulation.tabulating import RECIPES
from tests.tables.saving import text
from tests.tables.test_bad_input import mutated
from tests.tabulation.fish import records, simulate

RELEASES = """tag_number,release_date
001,2001-05-01
002,2001-05-01
002,2001-05-01
003,
,2001-05-01
004,2001-05-01
004,2002-06-01
005,2002-05-01
=A1,2002-05-01
"""
RECAPTURES = """tag_number,recapture_date
001,2002-07-01
001,2001-07-01
002,2001-04-30
002,2002-01-01
003,2001-07-01
004,2002-07-01
5,2002-07-01
005,NA
,2002-07-01
=B1,2002-07-01
"""
ONE = "tag_number,date\n1,2001-05-01\n"


def tabulate(kind, releases, recaptures, **options):
    return jt.tabulate(kind, io.StringIO(releases), io.StringIO(recaptures), **options)


def csv(frame):
    return frame.to_csv(index=False, header=False).splitlines()


def test_each_row_is_counted_or_listed():
    result = tabulate("brownie", RELEASES, RECAPTURES)
    assert csv(result.table) == ["2001,3,1,1", "2002,2,,0"]
    assert csv(result.left_out) == [
        "releases,4,002,repeated tag",
        "releases,5,003,missing date",
        "releases,6,,missing tag number",
        "releases,8,004,repeated tag",
        "recaptures,2,001,repeated tag",
        "recaptures,4,002,recapture before release",
        "recaptures,6,003,release left out",
        "recaptures,7,004,repeated tag",
        "recaptures,8,5,unknown tag",
        "recaptures,9,005,missing date",
        "recaptures,10,,missing tag number",
        "recaptures,11,=B1,unknown tag",
    ]
    assert result.accounts.groupby("table")["rows"].sum().to_dict() == {
        "releases": 9,
        "recaptures": 10,
    }
    assert any("as '5' does from '005'" in warning for warning in result.warnings())


def test_a_fish_released_again_counts_at_its_first_recapture():
    releases = "tag,date\nA,2002-06-01\nA,2001-05-01\n"
    result = tabulate("rates", releases, "tag,date\nA,2003-01-01\nA,2002-06-01\n")
    assert csv(result.table) == ["2001,1,0,1"]


def test_either_of_two_tags_finds_the_fish():
    releases = "tag_1,tag_2,date\n" + "".join(f"a{n},b{n},2001-01-01\n" for n in range(5))
    recaptures = "tag_1,tag_2,date\n" + "".join(
        f"{tags},2001-01-01\n" for tags in ("a0,b0", "b1,", ",b2", "a3,b4", "a4,", "b4,", "s,")
    )
    result = tabulate("tag-loss", releases + "s,,2001-01-01\n", recaptures)
    assert csv(result.table) == ["0.0,2,2"]
    reasons = ["not double-tagged", "tags of two fish", "repeated tag", "release left out"]
    assert result.left_out["reason"].tolist() == reasons


def test_fish_in_pens():
    held = "tag,gear\n1,trap\n2,trap\n3,trap\n4,line\n"
    result = tabulate("holding", held, "tag,fate\n1,shed\n1,died\n2,Shed\n2,shed\n9,died\n")
    assert csv(result.table) == ["line,1,0,0", "trap,3,1,1"]
    assert len(jt.Holding().table(result.table)) == 2


def test_lengths_at_recapture_and_further_labels():
    releases = "tag,date,length,Sex\n1,2001-05-01,50.5,f\n2,2001-05-01,61,m\n3,2001-05-01,70,\n"
    result = tabulate("selectivity", releases, "tag,date,length\n1,2001-09-01,52\n", by="Sex")
    assert csv(result.table) == ["f,2001,50.5,50.5,1,1", "m,2001,61.0,61.0,1,0"]
    assert (csv(result.growth), csv(result.left_out)) == (
        ["50.5,52.0"],
        ["releases,4,3,missing Sex"],
    )


def test_frames_with_true_dates_and_numbers_for_tags():
    releases = pd.DataFrame({"tag": [1, 2], "date": pd.to_datetime(["2001-05-01 23:00"] * 2)})
    recaptures = pd.DataFrame({"tag": [2.0, None], "date": pd.to_datetime(["2001-05-01"] * 2)})
    result = jt.tabulate("rates", releases, recaptures)
    assert (csv(result.table), csv(result.left_out)) == (
        ["2001,2,1"],
        ["recaptures,2,,missing tag number"],
    )


@pytest.mark.parametrize(
    "kind", ["single-release", "rates", "selectivity", "reporting", "exploitation", "migration"]
)
def test_no_recaptures_yet(kind):
    releases = "tag,date,length,reward,region\n1,2001-05-01,50,standard,3K\n"
    table = tabulate(kind, releases, "tag,date,region,gear,fate\n").table
    assert table.filter(regex="released$").to_numpy().sum() == 1
    assert (
        table.filter(regex=r"return(s|ed)$|\d")
        .drop(columns="tags_returned", errors="ignore")
        .sum()
        .sum()
        == 0
    )


def test_dated_pulses_and_a_lone_late_year():
    landings = pd.DataFrame(
        {"date": ["2001-04-01", "2001-06-01", "2001-06-05"], "catch": [9, 30, 10]}
    )
    recaptures = "tag,date\n1,2001-06-06\n"
    result = tabulate("stock-size", ONE, recaptures, landings=landings, pulses="2001-05-15")
    assert result.catch.to_numpy().tolist() == [[1, pytest.approx(153 / 365), 40]]
    assert result.left_out["reason"].tolist() == ["outside the pulses", "before the first pulse"]
    assert "runs to 2020" in tabulate("rates", ONE, "tag,date\n1,2020-01-01\n").warnings()[0]


@pytest.mark.parametrize(
    ("kind", "releases", "options", "message"),
    [
        ("rate", ONE, {}, "Did you mean 'rates'"),
        ("rates", ONE, {"window": 1}, "window does not apply to rates"),
        ("rates", ONE, {"year_start": 13}, "between 1 and 12"),
        ("rates", ONE, {"by": "sex"}, "no column 'sex' to tabulate by"),
        ("rates", ONE, {"min_length": 40}, "no column 'length'"),
        ("rates", ONE, {"last_year": 1999}, "can be counted: 1 after last_year"),
        ("rates", "tag,date\n1,2001-02-30\n", {}, "row 2, column 'date'.* not a possible date"),
        ("rates", "tag,date\n1,01/02/2001\n", {}, "--dates dmy"),
        ("tag-loss", ONE, {}, "add the column 'tags_returned'"),
        ("stock-size", ONE, {}, "needs `landings`"),
        ("stock-size", ONE, {"pulses": "01/02/2001"}, "first day of each pulse"),
        (
            "single-release",
            "tag,date,experiment\n1,2000-12-31,A\n2,2001-01-01,A\n",
            {},
            "row 3: experiment 'A' has releases in 2001 and in 2000",
        ),
    ],
)
def test_refusals(kind, releases, options, message):
    with pytest.raises(jt.InputError, match=message):
        tabulate(kind, releases, ONE.replace("05-01", "06-01"), **options)


@pytest.mark.parametrize(("second_type", "warned"), [("a", True), ("b", False)])
def test_a_single_release_warns_of_mixed_rewards(second_type, warned):
    rows = f"tag,date,reward,tag_type\n1,2001-05-01,standard,a\n2,2001-05-01,high,{second_type}\n"
    assert ("high-reward" in " ".join(tabulate("single-release", rows, ONE).warnings())) == warned


def test_mutated_records_give_full_accounts_or_our_error():
    rng, accepted = random.Random(0), 0
    files = [text(rows).encode() for rows in records(simulate(0, 12))]
    landings = pd.DataFrame({"date": ["1996-01-01", "1997-12-01"], "catch": [900, 800]})
    for kind in [*RECIPES] * 12:
        options = {"landings": landings} if kind == "stock-size" else {}
        with contextlib.suppress(jt.InputError):
            damaged = [mutated(file, rng) if rng.random() < 0.5 else file for file in files]
            result = jt.tabulate(kind, *map(io.BytesIO, damaged), **options)
            totals = result.accounts.groupby("table")["rows"].sum()
            assert totals["releases"] == len(jt.read(io.BytesIO(damaged[0])))
            accepted += 1
    assert accepted > 0


def test_the_command_line(cli, tmp_path):
    (releases := tmp_path / "table.csv").write_text(RELEASES.replace("tag_number", "Merke"))
    (recaptures := tmp_path / "back.csv").write_text(RECAPTURES)
    command = ["tabulate", "rates", releases, recaptures]
    code, _, err = cli(*command)
    assert (code, "--release-columns tag_number=HEADER" in err) == (2, True)

    command += ["--release-columns", "tag_number=Merke"]
    code, out, err = cli(*command)
    assert (code, out) == (0, "release_year,released,2001,2002\n2001,3,1,1\n2002,2,,0\n")
    assert "Of 10 recaptures, 2 counted" in err
    assert "recaptures, row 4, tag '002': recapture before release." in err
    assert list(json.loads(cli(*command, "--format", "json").out)) == [
        "table",
        "accounts",
        "left_out",
    ]
    assert "Of 9 releases, 5 counted" in cli(*command, "--format", "table").out

    assert cli(*command, "--out", tmp_path / "out").code == 0
    assert (tmp_path / "out" / "table.csv").read_text() == out
    assert ",'=B1," in (tmp_path / "out" / "left_out.csv").read_text()
    assert cli(*command, "--out", tmp_path).code == 2
    assert releases.read_text().startswith("Merke")
