"""Records that count correctly, into a table that a model would misread, get a warning."""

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
        ("rates", {}, ["give last_year = 2003", "Consider year_start = May"]),
        ("rates", {"last_year": 2003}, ["129 days into a tagging year"]),
        ("rates", {"year_start": "May"}, []),
        ("single-release", {}, ["The last recapture is on 2004-04-30"]),
        ("single-release", {"last_year": 2003}, []),
        ("exploitation", {}, ["give window = 1"]),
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
    assert jt.read(out / "table.csv").attrs["notes"] == []
