"""Migration: what its tables and options mean, and what it refuses. Nothing here is compiled."""

import numpy as np
import pandas as pd
import pytest

import jaxtag as jt
from jaxtag.models.base import build_problems
from scripts import migration_example as fish

COLUMNS = [*fish.RELEASE, *fish.OUTCOME, "returns"]
ROWS = [
    ("a", 2001, 1, "single", 100, "a", 2001, 1, 1, 6),
    ("a", 2001, 1, "single", 100, "b", 2001, 2, 1, 3),
    ("a", 2001, 1, "single", 100, "a", 2002, 2, 1, 2),
    ("b", 2001, 2, "double", 80, "b", 2001, 2, 2, 4),
    ("b", 2001, 2, "double", 80, "b", 2002, 1, 1, 1),
    ("c", 2002, 1, "single", 50, "c", 2002, 1, 1, 5),
]


def table(row=0, **changes):
    records = [dict(zip(COLUMNS, values, strict=True)) for values in ROWS]
    records[row] |= changes
    return pd.DataFrame(records)


def move(to, movement=None, **more):
    return {"from": "a", "to": to, "movement": movement} | more


def model(**options):
    return jt.Migration(**{"moves": [move("b", "q")], "reporting": 0.8, "shedding": 0.1} | options)


def problem(data, **options):
    chosen = model(**options)
    return build_problems(chosen, chosen.table(data))[0]


@pytest.mark.parametrize(
    ("row", "changes", "message"),
    [
        (5, {"year": 2001}, "return before the release in 2002"),
        (3, {"season": 1}, "return before the release in season 2"),
        (0, {"returns": 96}, "fewer than the release's 101 returns"),
        (0, {"returns": -1}, "'returns'"),
        (0, {"region": None}, "not allowed in a row that has returns"),
        (0, {"year": None}, "not allowed in a row that has returns"),
        (1, {"released": 90}, "holds the same release"),
        (1, {"region": "a", "season": 1}, "same release, place and time as row .*add them up"),
        (0, {"tags_returned": 2}, "more tags than the fish carried"),
        (3, {"tags_returned": None}, "write 1 or 2"),
        (0, {"tag": "triple"}, "triple"),
        (2, {"year": 2092}, "'year'.*90 years from the other years"),
        (5, {"release_year": 1902}, "'release_year'.*99 years from the other years"),
        (0, {"gear": "trap"}, "Fit `by` that column"),
    ],
)
def test_a_bad_table_is_refused_with_its_cause(row, changes, message):
    with pytest.raises(jt.InputError, match=message):
        jt.fit(model(), table(row, **changes))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"moves": [move("b", 0.7), move("c", 0.5)]}, "table of moves.*add to 1.2.*more than 1"),
        (
            {"moves": [move("b", "q"), move("c", 0.5)], "movement": {"q": 0.6}},
            "add to 1.1, which is more than 1",
        ),
        ({"moves": [move("b"), move("c", 1)]}, "leaves no fish for the estimated one"),
        ({"moves": [move("b", 1.5)]}, "between 0 and 1"),
        ({"moves": [move("b", "fixed")]}, "a number to fix the move"),
        ({"moves": [move("a")]}, "where the move starts"),
        ({"moves": [move("b"), move("b", season=1)]}, "already gives the same fish"),
        ({"moves": [move("B")]}, "'B' is not a region"),
        ({"moves": []}, "a dict for each row"),
        ({"movement": {"r": 0.1}}, "'r', which is no estimated move"),
        ({"movement": {"q": 0}}, "`movement` lets no fish be"),
        ({"movement": {"q": 1}}, "`movement` lets no fish be"),
        ({"closed": [{"region": "d"}]}, "'d' is not a region"),
        ({"closed": [{"region": region} for region in "abc"]}, "shuts every fishery"),
        ({"u": 0}, "u is fixed at 0"),
        ({"u": [0.1, 0.2]}, "u lists 2 values, but tagged fish meet 9 fisheries"),
        ({"seasons": 1}, "past the 1 in a year"),
        ({"seasons": [0.4, 0.4]}, "add to 1"),
        ({"reporting": None}, "no high-reward tags"),
        ({"reporting": {"a": 0.5, "b": 0.5}}, "no value for 'c'"),
        ({"early_duration": 0.2}, "applies only to early_shedding"),
        ({"undated": 1}, "undated"),
    ],
)
def test_bad_options_are_refused_with_their_cause(options, message):
    with pytest.raises(jt.InputError, match=message):
        jt.fit(model(**options), table())


def test_the_command_line_refuses_moves_that_add_to_more_than_1(cli, tmp_path):
    table().to_csv(returns := tmp_path / "returns.csv", index=False)
    (moves := tmp_path / "moves.csv").write_text("from,to,movement\na,b,0.7\na,c,0.5\n")
    outcome = cli("fit", "migration", returns, "--moves", moves, "--reporting", 0.8)
    assert (outcome.code, outcome.out) == (2, "")
    assert "rows 2, 3" in outcome.err and "more than 1" in outcome.err


@pytest.mark.parametrize(
    ("options", "returns", "cause"),
    [
        ({"moves": None}, 3, "no allowed move leads there"),
        ({"moves": [move("b", 1)]}, 2, "no allowed move leads there"),
        ({"moves": [move("b", season=2)]}, 3, "no allowed move leads there"),
        ({"moves": [move("b", release_season=2)]}, 3, "no allowed move leads there"),
        ({"closed": [{"region": "b", "year": 2001}]}, 7, "the fishery was closed"),
        ({"shedding": 0}, 1, "shedding is 0, so no tag is lost"),
    ],
)
def test_every_return_is_either_fitted_or_reported(options, returns, cause):
    chosen, posed = model(**options), problem(table(), **options)
    left_out = chosen.details(chosen.table(table()))["left_out"]
    assert (left_out["returns"].sum(), set(left_out["cause"])) == (returns, {cause})
    assert np.nansum(posed.counts["returns"].values) == 21 - returns
    assert f"leaves out {returns} of 21" in posed.note


def test_a_return_after_a_release_in_the_last_season_needs_no_date():
    dated, undated = problem(table()), problem(table(3, season=None))
    assert list(undated.counts) == ["returns"]
    np.testing.assert_array_equal(undated.counts["returns"].values, dated.counts["returns"].values)


def test_a_region_without_a_fishery_has_no_exploitation():
    posed = problem(table(), moves=[move("b"), move("deep", 0.1)], closed=[{"region": "deep"}])
    assert set(posed.parameters[0].keys["region"]) == {"a", "b", "c"}


def test_a_move_that_no_fish_can_make_is_named():
    posed = problem(table(), moves=[move("b", "q"), move("c", "late", release_region="c")])
    assert "by: late" in posed.note
    assert list(posed.parameters[1].keys["move"]) == ["q"]


def test_a_design_releases_its_tags_in_every_region_and_season():
    planned = model(seasons=2).design_table(
        regions=["a", "b"], released=[100, 40], cohorts=2, years=3, double_fraction=0.25
    )
    released = planned.groupby(["release_region", "tag"])["released"].sum().to_dict()
    expected = {"single": (300, 120), "double": (100, 40)}
    assert released == {(r, t): n[i] for t, n in expected.items() for i, r in enumerate("ab")}
    assert problem(planned, seasons=2).parameters[0].shape == (12,)


def test_the_study_file_holds_the_papers_releases_and_estimates():
    study = jt.Study.load(fish.ROOT / "sims" / "migration.toml")
    assert list(study.truth["u"]) == [u for r in sorted(fish.PAPER.u) for u in fish.PAPER.u[r]]
    assert pd.read_csv(fish.DESIGN)["released"].sum() == 15_309


def test_a_profile_is_found_however_its_keys_are_spaced():
    columns = {"release_region": "bay", "release_year": 2020, "released": 800, "region": "bay"}
    table = pd.DataFrame(columns | {"year": [2020, 2021], "returns": [61, 35]})
    curve = jt.fit(jt.Migration(reporting=0.8), table).profile("u[bay,2021]", points=3)
    assert set(curve["year"]) == {2021}
