"""A whole programme's table from one row a fish, and the fit that follows."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxtag as jt
from benchmarks.programme import PROGRAMME, replicate, summary


@pytest.fixture
def releases():
    return pd.DataFrame(
        {
            "tag_number": list("abcdef"),
            "release_date": ["2001-01-01", "2001-01-11", *["2001-07-02"] * 3, "2002-01-01"],
            "tags": [1, 1, 2, 2, 2, 1],
            "length": [41, 47, 52, 53, 57, 44],
        }
    )


@pytest.fixture
def recaptures():
    return pd.DataFrame(
        {
            "tag_number": list("acd"),
            "recapture_date": ["2001-09-01", "2002-03-01", "2001-12-01"],
            "Gear": ["net", "line", "net"],
            "tags_returned": [None, 1, 2],
        }
    )


def test_every_release_has_a_row_for_each_way_to_come_back(releases, recaptures):
    table = jt.tabulate("rates", releases, recaptures, fleets="gear", seasons=4, width=10).table
    columns = "length mean_length tags release_time gear tags_returned release_year released"
    assert list(table) == [*columns.split(), "2001", "2002"]
    early, late = [40, 44, 1, round(5 / 365, 6)], [50, 54, 2, round(182 / 365, 6)]
    assert table.astype(object).where(table.notna(), -1).to_numpy().tolist() == [
        [*early, "line", 1, 2001, 2, 0, 0],
        [40, 44, 1, 0, "line", 1, 2002, 1, -1, 0],
        [*late, "line", 1, 2001, 3, 0, 1],
        [*late, "line", 2, 2001, 3, 0, 0],
        [*early, "net", 1, 2001, 2, 1, 0],
        [40, 44, 1, 0, "net", 1, 2002, 1, -1, 0],
        [*late, "net", 1, 2001, 3, 0, 0],
        [*late, "net", 2, 2001, 3, 1, 0],
    ]


def test_blanks_lose_no_return(releases, recaptures):
    blanks = recaptures.assign(Gear=["net", None, "net"], tags_returned=[1, None, 2])
    result = jt.tabulate("rates", releases, blanks, fleets="gear")
    (row,) = result.table[result.table["2002"] > 0].itertuples()
    assert (row.gear, row.tags) == ("unknown", 2) and pd.isna(row.tags_returned)
    assert "1 of 3 returns have a blank gear" in " ".join(result.warnings())
    model = jt.Rates(fleets="gear")
    (problem,) = model.problems(model.table(result.table))
    assert np.nansum(problem.counts["returns"].values) == 3


def test_double_tags_without_counts_are_named(releases, recaptures):
    result = jt.tabulate("rates", releases, recaptures.drop(columns="tags_returned"))
    assert "tags" in result.table and "tags_returned" not in result.table
    assert "cannot estimate shedding" in " ".join(result.warnings())
    result = jt.tabulate("rates", releases.drop(columns="tags"), recaptures)
    assert "do not say which had two" in " ".join(result.warnings())


def test_the_command_takes_the_same_options(releases, recaptures, cli, tmp_path):
    releases.to_csv(first := tmp_path / "releases.csv", index=False)
    recaptures.to_csv(second := tmp_path / "recaptures.csv", index=False)
    done = cli("tabulate", "rates", first, second, "--fleets", "Gear", "--seasons", 2)
    assert done.out.startswith("tags,release_time,Gear,tags_returned,release_year,released,2001")


@pytest.mark.parametrize(
    ("kind", "options", "returned", "message"),
    [
        ("rates", {}, 2, "two tags back, but row . of the releases has one"),
        ("rates", {"fleets": "sector"}, 1, "no column 'sector'"),
        ("rates", {"fleets": "fate"}, 1, "cannot name 'fate'"),
        ("brownie", {"fleets": "gear"}, 1, "does not apply to brownie"),
    ],
)
def test_senseless_records_are_refused(releases, recaptures, kind, options, returned, message):
    with pytest.raises(jt.InputError, match=message):
        jt.tabulate(kind, releases, recaptures.assign(tags_returned=returned), **options)


@pytest.mark.slow
def test_raw_records_of_a_whole_programme_give_back_the_truth():
    found = replicate(0, released=5000)
    assert set(found["status"]) == {"ok"}
    assert found["parameter"].nunique() == 9 and PROGRAMME.shedding in found["truth"].tolist()
    assert (np.abs(found["estimate"] - found["truth"]) < 4 * found["se"]).all()
    assert_allclose(
        found.query("parameter == 'F'")["estimate"],
        found.query("parameter == 'F'")["truth"],
        rtol=0.1,
    )


@pytest.mark.slow
def test_intervals_from_raw_records_cover():
    found = pd.concat([replicate(seed) for seed in range(1, 31)])
    each = summary(found)
    assert 0.91 < found["covers"].mean() < 0.985
    assert (each["coverage"] > 0.8).all() and (each["bias_in_se"].abs() < 0.6).all()
