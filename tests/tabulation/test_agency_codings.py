"""Columns as agencies code them are read rightly, or get a warning whose advice works."""

import io
import re
import shlex

import pandas as pd
import pytest

import jaxtag as jt

RELEASES = pd.DataFrame({"tag_number": range(10), "release_date": "2010-01-01"})
RECAPTURES = pd.DataFrame(
    {"tag_number": [0, 1, 2], "recapture_date": ["2010-12-30", "2011-12-30", "2012-12-30"]}
)


def cautions(*tables, kind="rates", **options):
    return jt.tabulate(kind, *tables, **options).warnings()[:-2]


def returns(releases, recaptures, **options):
    return jt.tabulate("rates", releases, recaptures, **options).table.iloc[0, 2:].tolist()


@pytest.fixture
def advised(cli, tmp_path):
    """The table that the command gives with the options in Python's one warning."""

    def run(releases, recaptures):
        (warning,) = cautions(releases, recaptures)
        found = re.findall(r"--(?:\w+-columns|recode|where) (?:'[^']*'|\S*\w)", warning)
        paths = tmp_path / "releases.csv", tmp_path / "recaptures.csv"
        for frame, path in zip((releases, recaptures), paths, strict=True):
            frame.to_csv(path, index=False)
        code, out, err = cli("tabulate", "rates", *paths, *shlex.split(" ".join(found)))
        assert code == 0 and "is not read" not in err and "seems to" not in err, err
        return pd.read_csv(io.StringIO(out))

    return run


BATCHES = pd.DataFrame({"batch": ["A"], "release_date": "2010-01-01", "released": 100})
BATCH_RETURNS = pd.DataFrame({"batch": "A", "recapture_year": [2010, 2011], "Length": [50, 61]})


@pytest.mark.parametrize("header", ["Qty", "Total", "Fish", "Tags", "No. fish", "Antall"])
def test_a_batchs_counts_under_any_header(advised, header):
    table = advised(BATCHES, BATCH_RETURNS.assign(**{header: [12, 5]}))
    assert table.to_numpy().tolist() == [[2010, 100, 12, 5]]
    assert cautions(BATCHES, BATCH_RETURNS.assign(**{header: 1})) == []


@pytest.mark.parametrize(
    ("header", "kept", "let_go"),
    [("Kept", "Yes", "No"), ("Released", "N", "Y"), ("Harvested", 1, 0), ("Action", "Kept", "Rel")],
)
def test_codes_for_fate(advised, header, kept, let_go):
    table = advised(RELEASES, RECAPTURES.assign(**{header: [kept, let_go, kept]}))
    assert table.set_index("fate").iloc[:, 2:].T.to_dict("list") == {
        "harvested": [1, 0, 1],
        "released": [0, 1, 0],
    }


@pytest.mark.parametrize(
    ("header", "words"), [("Status", "DAD"), ("Status", "DLD"), ("Alive?", "NYN")]
)
def test_codes_for_live_sightings(advised, header, words):
    table = advised(RELEASES, RECAPTURES.assign(**{header: list(words)}))
    assert table.to_numpy().tolist() == [[2010, 10, 1, 0, 1]]


@pytest.mark.parametrize(
    ("header", "words", "name", "expected"),
    [
        ("High reward", "YN", "reward", {"high": 3, "standard": 7}),
        ("Tag value", (100, 5), "reward", {"high": 3, "standard": 7}),
        ("Double tagged", "YN", "tags", {2: 3, 1: 7}),
    ],
)
def test_codes_for_tags(advised, header, words, name, expected):
    releases = RELEASES.assign(**{header: [words[tag > 2] for tag in range(10)]})
    assert advised(releases, RECAPTURES).set_index(name)["released"].to_dict() == expected


def test_like_codes_that_mean_something_else_get_no_warning():
    releases = RELEASES.assign(reward=["high", "standard"] * 5, **{"Tag value": [100, 5] * 5})
    others = {"Site": "ADA", "Condition": "ABD", "Tag kept": "YNY", "Reward paid": "YNY"}
    assert cautions(releases, RECAPTURES.assign(**{h: [*w] for h, w in others.items()})) == []


def test_an_error_in_python_names_the_tables_own_flag():
    with pytest.raises(jt.InputError, match="give --recapture-columns recapture_date=HEADER"):
        jt.tabulate("rates", RELEASES, RECAPTURES.rename(columns={"recapture_date": "When"}))


@pytest.mark.parametrize(
    ("released", "months", "expected", "unsettled"),
    [
        ("2010-01-01", [11, 12, 24], [1, 1, 1], 2),
        ("2010-01-01", [0, 13, 35], [1, 1, 1], 0),
        ("2010-01-01", [11.99, 12.0, 24.0], [1, 1, 1], 0),
        ("2010-01-31", [1, 11, 13], [2, 1], 1),
    ],
)
def test_months_at_liberty_are_calendar_months(released, months, expected, unsettled):
    tables = (
        RELEASES.assign(release_date=released),
        RECAPTURES[["tag_number"]].assign(months_at_liberty=months),
    )
    assert returns(*tables) == expected
    counts = re.findall(r"For (\d+) recaptures?, whole months", " ".join(cautions(*tables)))
    assert sum(map(int, counts)) == unsettled


def test_a_year_of_recapture_settles_whole_months():
    recaptures = pd.DataFrame({"tag_number": [0, 1], "months_out": 12, "year": [2010, 2011]})
    assert returns(RELEASES, recaptures) == [1, 1]
    assert not any("whole months" in line for line in cautions(RELEASES, recaptures))


@pytest.mark.parametrize("month", ["Aug-11", "Aug 11", "201108"])
def test_short_months_among_dates(month):
    recaptures = RECAPTURES.assign(recapture_date=["2010-12-30", month, "2012-12-30"])
    assert returns(RELEASES, recaptures) == [1, 1, 1]


@pytest.mark.parametrize("form", ["%b-%y", "%Y%m"])
def test_a_whole_column_of_short_months(form):
    months = pd.date_range("2010-06-01", periods=10, freq="MS").strftime(form)
    assert returns(RELEASES, RELEASES[["tag_number"]].assign(date=months)) == [7, 3]


@pytest.mark.parametrize(
    "columns",
    [
        {"date": ["Aug-12", "Sep-03", "May-21"]},
        {"date": ["2010-12-30", "12-Aug", "2012-12-30"]},
        {"date": ["2020-12-30", "201208", "2021-12-30"]},
        {"date": ["2010-12-30", "2011-02-30", "spring 2012"]},
        {"year": [1, 2, 3]},
        {"year": [2010, 211, 2012]},
    ],
)
def test_what_looks_like_a_date_is_to_be_mended_and_not_blanked(columns):
    with pytest.raises(jt.InputError, match=r"(?i)write (it|each)") as caught:
        jt.tabulate("rates", RELEASES, RECAPTURES[["tag_number"]].assign(**columns))
    assert "--missing" not in str(caught.value)


@pytest.mark.parametrize(
    ("released", "years", "expected"),
    [
        ("2009-01-01", [9, 10, 11], [1, 1, 1]),
        ("1998-01-01", [98, 99, 0], [1, 1, 1]),
        ("2010-01-01", [10, 99, 11], [1, 1]),
        ("2010-01-01", [2010, 11, 2012], [1, 1, 1]),
    ],
)
def test_years_of_two_digits(released, years, expected):
    recaptures = RECAPTURES[["tag_number"]].assign(year=years, month=12)
    assert returns(RELEASES.assign(release_date=released), recaptures) == expected


def test_a_second_season_of_releases():
    releases = RELEASES.assign(release_date=["2010-01-15"] * 7 + ["2010-07-15"] * 3)
    (warning,) = cautions(releases, RECAPTURES)
    assert warning.startswith("30% of the fish were released late, on average 195 days")
    assert "--seasons" in warning and "year_start" not in warning
    assert cautions(releases, RECAPTURES, seasons=12) == []
    winter = RELEASES.assign(release_date=pd.date_range("2010-01-01", "2010-03-31", periods=10))
    assert cautions(winter, RECAPTURES) == []
