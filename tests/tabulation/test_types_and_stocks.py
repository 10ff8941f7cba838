"""The tables for unlike tags, tag types and stocks by region, from the records of single fish."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxtag as jt
from tests.models.oracles import values

START = np.datetime64("2001-01-01")
COUNTS = ["first_only", "second_only", "two_tags"]


@pytest.fixture(scope="module")
def fish():
    """Each has an anchor tag and a dart tag, and is caught within four years."""
    stream, n = np.random.default_rng(1), 3000
    days = stream.integers(1, 17, n) * 90
    anchor, dart = (stream.exponential(365.25 / rate, n) > days for rate in (0.1, 0.4))
    return pd.DataFrame({"days": days, "anchor": anchor, "dart": dart})


def records(fish):
    first, second = (prefix + fish.index.astype(str) for prefix in "AD")
    releases = pd.DataFrame({"tag_number": first, "second_tag_number": second}).assign(
        release_date=START, tag_type="anchor", second_tag_type="dart"
    )
    recaptures = pd.DataFrame(
        {
            "tag_number": np.where(fish["anchor"], first, second),
            "second_tag_number": np.where(fish["anchor"] & fish["dart"], second, ""),
            "recapture_date": START + fish["days"].to_numpy("timedelta64[D]"),
        }
    )
    return releases, recaptures[fish["anchor"] | fish["dart"]]


def counted(fish):
    anchor, dart = fish["anchor"], fish["dart"]
    kept = pd.concat([anchor & ~dart, dart & ~anchor, anchor & dart], axis=1)
    return kept.groupby(fish["days"]).sum().to_numpy().tolist()


def test_the_numbers_that_come_back_tell_unlike_tags_apart(fish):
    made = jt.tabulate("tag-loss", *records(fish))
    assert list(made.table) == ["first_tag_type", "second_tag_type", "time", *COUNTS]
    assert made.table[COUNTS].to_numpy().tolist() == counted(fish)
    assert all(line.startswith("Of ") for line in made.warnings())


@pytest.mark.slow
def test_the_fit_of_the_records_recovers_each_types_rate(fish):
    fit = jt.fit(jt.TagLoss(retention=1), jt.tabulate("tag-loss", *records(fish)).table)
    assert (abs(values(fit, "shedding") - [0.1, 0.4]) < 3 * values(fit, "shedding", "se")).all()


def by_fish_number(fish):
    """Recaptures filed under the first number, whichever tag was found."""
    releases, recaptures = records(fish)
    seen = fish.loc[recaptures.index]
    filed = recaptures[["recapture_date"]].assign(tag_number=releases["tag_number"])
    kept = np.select([seen["anchor"] & seen["dart"], seen["anchor"]], ["Both", "first"], "Dart")
    return releases, filed.assign(tags_returned=1 + (kept == "Both"), tag_kept=kept)


def test_tag_kept_says_which_and_a_blank_stays_a_return(fish):
    releases, recaptures = by_fish_number(fish)
    stated = jt.tabulate("tag-loss", releases, recaptures.drop(columns="tags_returned")).table
    assert stated[COUNTS].to_numpy().tolist() == counted(fish)
    recaptures.loc[recaptures.query("tags_returned == 1").index[:7], "tag_kept"] = ""
    table = jt.tabulate("tag-loss", releases, recaptures).table
    assert table["one_tag"].sum() == 7
    assert jt.TagLoss().problem(jt.TagLoss().table(table)).released == len(recaptures)


def test_numbers_that_only_name_the_fish_get_a_warning(fish):
    releases, recaptures = by_fish_number(fish)
    made = jt.tabulate("tag-loss", releases, recaptures.drop(columns="tag_kept"))
    assert "If that number only names the fish" in made.warnings()[0]


def test_a_mark_without_a_number_goes_with_batches():
    releases = pd.DataFrame([{"batch": "x", "released": 500, "release_date": START}]).assign(
        tag_type="anchor", second_tag_type="clip"
    )
    recaptures = pd.DataFrame({"tag_kept": ["both", "clip"], "returns": [30, 10]}).assign(
        batch="x", recapture_date=START + np.timedelta64(400, "D")
    )
    table = jt.tabulate("tag-loss", releases, recaptures).table
    assert table[COUNTS].to_numpy().tolist() == [[0, 10, 30]]


@pytest.mark.parametrize(
    ("kept", "message"), [("disc", "is not first, second, both"), ("both", "disagrees with")]
)
def test_a_tag_that_the_fish_cannot_have_kept_is_refused(fish, kept, message):
    releases, recaptures = by_fish_number(fish)
    with pytest.raises(jt.InputError, match=message):
        jt.tabulate("tag-loss", releases, recaptures.assign(tag_kept=kept))


@pytest.mark.slow
def test_a_single_releases_records_give_the_ratio_of_its_tag_types():
    stream, n = np.random.default_rng(2), 40_000
    plastic = np.arange(n) % 2 == 1
    year = stream.geometric(0.3, n) - 1
    on = stream.exponential(1 / (0.2 + 0.1 * plastic)) > year + 0.5
    seen = on & (stream.random(n) < np.where(plastic, 0.6, 0.4)) & (year < 6)
    fish = pd.DataFrame({"tag_number": np.arange(n), "release_date": START})
    releases = fish.assign(tag_type=np.where(plastic, "plastic", "internal"))
    recaptures = fish[["tag_number"]].assign(recapture_date=[f"{2001 + y}-07-02" for y in year])
    table = jt.tabulate("single-release", releases, recaptures[seen]).table
    fit = jt.fit(jt.SingleRelease(relative_theta="estimate", shedding="estimate"), table)
    for name, truth in (("relative_theta", 1.5), ("shedding", 0.1), ("u", 0.3)):
        assert abs(values(fit, name) - truth) < 3 * values(fit, name, "se")


LANDINGS = pd.DataFrame(
    [
        ("2001-03-01", "bay", 300.0),
        ("2001-04-01", "bay", 500.0),
        ("2001-09-01", "bay", 900.0),
        ("2000-09-01", "bay", 70.0),
        ("2001-09-01", "strait", 80.0),
    ],
    columns=["date", "region", "weight"],
)


def bay(**options):
    releases = pd.DataFrame({"tag_number": range(100), "release_date": START, "region": "bay"})
    dates = ["2001-05-01"] * 20 + ["2001-12-20"] * 8
    recaptures = pd.DataFrame({"tag_number": range(28), "recapture_date": dates, "region": "bay"})
    return jt.tabulate("migration", releases, recaptures, seasons=2, **options)


def test_landings_add_up_by_region_and_period():
    made = bay(landings=LANDINGS)
    assert made.catch.to_numpy().tolist() == [["bay", 2001, 1, 800], ["bay", 2001, 2, 900]]
    assert made.left_out["reason"].tolist() == [
        "outside the years of the tags",
        "region without tags",
    ]
    with pytest.raises(jt.InputError, match="applies only to `landings`"):
        bay(mean_weight=2)


@pytest.mark.slow
def test_without_losses_the_stock_from_records_is_petersens():
    made = bay(landings=LANDINGS, mean_weight=2)
    fit = jt.fit(jt.Migration(catch=made.catch, reporting=1, M=0), made.table)
    assert_allclose(values(fit, "N"), [400 * 100 / 20, 450 * 80 / 8], rtol=1e-6)
    assert_allclose(values(fit, "biomass"), 2 * values(fit, "N"))
