"""Records that count correctly, into a table that a model would misread, get a warning."""

import shlex

import numpy as np
import pandas as pd
import pytest

import jaxtag as jt

TAGS = np.arange(600)
RELEASED = pd.to_datetime([f"{2001 + tag % 2}-05-10" for tag in TAGS])
#: Simulated: one return every other day or so, up to the end of April 2004.
RECAPTURED = RELEASED + (pd.Timestamp("2004-04-30") - RELEASED) * ((TAGS + 1) / len(TAGS))
RELEASES = pd.DataFrame({"tag_number": TAGS, "date": RELEASED})
RECAPTURES = pd.DataFrame({"tag_number": TAGS, "date": RECAPTURED.round("D")})


@pytest.mark.parametrize(
    ("kind", "options", "expected"),
    [
        ("rates", {}, ["give --last-year 2003", "--year-start May (in Python, year_start='May')"]),
        ("rates", {"last_year": 2003}, ["129 days into a tagging year"]),
        ("rates", {"year_start": "May"}, []),
        ("single-release", {}, ["The last recapture is on 2004-04-30"]),
        ("single-release", {"last_year": 2003}, []),
        ("exploitation", {}, ["give --window 1"]),
        ("exploitation", {"window": 2}, []),
    ],
)
def test_each_warning_goes_when_its_advice_is_taken(kind, options, expected):
    *warnings, _, _ = jt.tabulate(kind, RELEASES, RECAPTURES, **options).warnings()
    assert len(warnings) == len(expected)
    assert all(words in warning for words, warning in zip(expected, warnings, strict=True))


def test_tables_in_the_wrong_order_or_one_date_for_both():
    assert "on or before their release" in jt.tabulate("rates", RECAPTURES, RELEASES).warnings()[1]
    with pytest.raises(jt.InputError, match="'date' is read for the release only"):
        jt.tabulate("rates", RELEASES, RELEASES)


def test_one_table_may_hold_both_dates():
    caught = RECAPTURES["date"].where(TAGS % 3 == 0)
    both = RELEASES.assign(recapture_date=caught).rename(columns={"date": "release_date"})
    apart = jt.tabulate("rates", RELEASES, RECAPTURES[::3])
    pd.testing.assert_frame_equal(jt.tabulate("rates", both, both).table, apart.table)


def test_a_warning_of_bias_goes_with_the_table_into_its_folder_and_out_again(cli, tmp_path):
    book, out = tmp_path / "walleye.xlsx", tmp_path / "out"
    cli("example", "walleye", "--out", book)
    command = "tabulate", "rates", f"{book}#Releases", f"{book}#Recaptures", "--out", out
    command += "--recode", "reward=10:standard,100:high"
    said = cli(*command).err
    carried = jt.read(out / "table.csv").attrs["notes"]
    assert any("released late" in note for note in carried)
    assert all(note in said for note in carried)
    cli(*command, "--year-start", "April")
    (tally,) = jt.read(out / "table.csv").attrs["notes"]
    assert tally.startswith("7 of 1,206 returns") and tally.endswith("4 missing date.")


def test_a_pipe_says_that_its_warnings_stay_behind(cli, tmp_path):
    files = tmp_path / "releases.csv", tmp_path / "recaptures.csv"
    for frame, file in zip((RELEASES, RECAPTURES), files, strict=True):
        frame.to_csv(file, index=False)
    said = cli("tabulate", "rates", *files).err
    assert "released late" in said and "fit DIR/table.csv" in said
    RECAPTURES.replace({"tag_number": {5: 9999}}).to_csv(files[1], index=False)
    assert "A pipe" not in cli("tabulate", "rates", *files, "--year-start", "May").err


def advice_of(result):
    """The one warning that goes on to the fit with a --recode, and that as an argument."""
    (warning,) = (note for note in result.table.attrs["notes"] if "--recode" in note)
    column, _, codes = shlex.split(warning.partition("--recode")[2][:-1])[0].partition("=")
    return warning, {column: dict(pair.split(":") for pair in codes.split(","))}


def test_tags_that_nearly_match_are_counted_and_the_advice_mends_them():
    releases, recaptures = (
        each.assign(tag_number=[f"W-{tag:04}" for tag in TAGS]) for each in (RELEASES, RECAPTURES)
    )
    recaptures.loc[1:5, "tag_number"] = ["w-0001", "W 0002", "W3", "X-0004", "W-5000"]
    warning, recode = advice_of(jt.tabulate("rates", releases, recaptures, year_start="May"))
    assert warning.startswith("3 recaptures are") and "'w-0001' does from 'W-0001'" in warning
    mended = jt.tabulate("rates", releases, recaptures, year_start="May", recode=recode)
    assert mended.left_out["tag_number"].tolist() == ["X-0004", "W-5000"]


@pytest.mark.parametrize("column", ["sex", "group"])
def test_spellings_of_one_group_are_named_and_the_advice_joins_them(column):
    codes = ["F", "F", "F", "f", "Female", "M", "M", "M", "Male", "males"]
    releases = RELEASES.assign(**{column: np.resize(codes, len(TAGS))})
    options = {"year_start": "May", "by": "sex" if column == "sex" else None}
    result = jt.tabulate("rates", releases, RECAPTURES, **options)
    warning, recode = advice_of(result)
    assert "'f' (60 rows) and 'F'" in warning and result.warnings()[:-2] == [warning]
    joined = jt.tabulate("rates", releases, RECAPTURES, recode=recode, **options)
    assert set(joined.table[column]) == {"F", "M"} and len(joined.warnings()) == 2


def test_labels_that_only_begin_alike_get_no_warning():
    codes = ["North", "Northeast", "N", "NE", "3K", "3Kc", "1.5", "15", "+", "-"]
    releases = RELEASES.assign(site=np.resize(codes, len(TAGS)))
    assert not jt.tabulate("rates", releases, RECAPTURES, by="site", year_start="May").table.attrs
