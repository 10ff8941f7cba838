"""Migration: expected counts against single fish, and fits against plain NumPy."""

import json
from dataclasses import replace

import jax
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import jaxtag as jt
from benchmarks.reference import migration as reference
from benchmarks.reference import optimise
from jaxtag.engine.backend.compiler import precise
from jaxtag.engine.batch import group
from jaxtag.engine.goodness import expected_counts
from jaxtag.inference.labels import cell_labels
from jaxtag.models.base import build_problems
from scripts import migration_example as fish

KNOWN = {"shedding": 0.1, "early_shedding": 0.45, "reporting": 0.7, "double_reporting": 0.8}
CELL = [*fish.RELEASE[:4], *fish.OUTCOME]


def paper_model(**changes):
    return jt.Migration(**{"moves": jt.example("migration-moves")} | KNOWN | changes)


def free(fit):
    return fit.estimates[fit.estimates["flag"] != "fixed"].reset_index(drop=True)


@pytest.fixture(scope="module")
def fit():
    return jt.fit(paper_model(), jt.example("migration"), intervals="profile")


@pytest.fixture(scope="module")
def plain():
    return reference.likelihood(jt.example("migration"), jt.example("migration-moves"))


def branching_moves(origin, tagged_in, season, region):
    return {
        (1, "a"): {"b": 0.3, "c": 0.2},
        (2, "b"): {"c": 0.4 if tagged_in == 1 else 0.1},
        (3, "b"): {"a": 0.3},
        (3, "c"): {"a": 1.0} if origin == "a" else {},
    }.get((season, region), {})


# Unequal seasons, early loss that outlasts one of them, and two moves out of one region.
BRANCHING = fish.Sea(
    first_year=2001,
    lengths=(0.2, 0.5, 0.3),
    u={
        "a": (0.10, 0.20, 0.05, 0.15, 0.10, 0.25),
        "b": (0.05, 0.10, 0.30, 0.20, 0.05, 0.10),
        "c": (0.20, 0.05, 0.10, 0.10, 0.30, 0.15),
    },
    moves=branching_moves,
    M=0.3,
    shedding=0.2,
    early_shedding=0.9,
    early_duration=0.4,
    reporting={"a": 0.5, "b": 0.7, "c": 0.6},
    double_reporting={"a": 0.6, "b": 0.9, "c": 0.8},
    undated=0.2,
)
BRANCHING_MOVES = [
    {"season": 1, "from": "a", "to": "b", "movement": "shared_rate"},
    {"season": 1, "from": "a", "to": "c", "movement": "far"},
    {"season": 2, "from": "b", "to": "c", "release_season": 1, "movement": 0.4},
    {"season": 2, "from": "b", "to": "c", "release_season": 2, "movement": 0.1},
    {"season": 2, "from": "b", "to": "c", "release_season": 3, "movement": 0.1},
    {"season": 3, "from": "b", "to": "a", "movement": "shared_rate"},
    {"season": 3, "from": "c", "to": "a", "release_region": "a", "movement": 1},
]


def branching_model(**changes):
    names = ("M", "shedding", "early_shedding", "early_duration", "reporting", "double_reporting")
    options = {name: getattr(BRANCHING, name) for name in names}
    return jt.Migration(moves=BRANCHING_MOVES, seasons=BRANCHING.lengths, **options | changes)


def branching_table(released):
    cohorts = [("a", 2001, 1), ("b", 2001, 2), ("c", 2001, 3), ("b", 2002, 1)]
    tags = ("single", "double", "high")
    releases = [(*cohort, tag, released) for cohort in cohorts for tag in tags]
    return fish.simulate(BRANCHING, releases, np.random.default_rng(1))


def true_u(sea):
    return [u for region in sorted(sea.u) for u in sea.u[region]]


def assert_matches_fish(model, table):
    """A count of single fish is binomial, given how many were released."""
    ((batch, _),) = group(build_problems(model, model.table(table)))
    labels, means = cell_labels(batch), expected_counts(batch, batch.field(".start"))
    cells = labels.keys.assign(
        observed=batch.counts[0, labels.column], expected=means[0, labels.column]
    ).merge(table[fish.RELEASE].drop_duplicates())
    assert cells["observed"].sum() == table["returns"].sum()
    cells = cells[cells["expected"] > 5]
    variance = cells["expected"] * (1 - cells["expected"] / cells["released"])
    z = (cells["observed"] - cells["expected"]) / np.sqrt(variance)
    assert len(z) > 100
    assert np.abs(z).max() < 4.2
    assert 0.001 < stats.chi2.sf(np.sum(z**2), len(z)) < 0.999


def test_expected_counts_match_single_fish_in_the_papers_cycle():
    table = fish.simulate(fish.PAPER, fish.paper_releases(100), np.random.default_rng(0))
    movement = {"q12": 0.070, "q21": 0.540, "q23": 0.534}
    assert_matches_fish(paper_model(u=true_u(fish.PAPER), movement=movement), table)


def test_expected_counts_match_single_fish_in_a_branching_design():
    table = branching_table(100_000)
    # No tagged fish is in b or c in the first season.
    u = np.delete(true_u(BRANCHING), [6, 12]).tolist()
    movement = {"shared_rate": 0.3, "far": 0.2}
    assert_matches_fish(branching_model(u=u, movement=movement, undated=0.2), table)


def test_the_bundled_tables_are_what_their_script_writes():
    for path, table in ((fish.EXAMPLE, fish.example()), (fish.DESIGN, fish.design())):
        assert path.read_text() == table.to_csv(index=False, lineterminator="\n")


def test_the_fit_agrees_with_scipy(fit, plain):
    roots, loglik = optimise.maximise(plain, plain.start, 1e-15)
    found = free(fit)
    assert fit.statistics["loglik"][0] == pytest.approx(loglik, abs=1e-5)
    assert found["estimate"].to_numpy() == pytest.approx(roots**2, abs=2e-5)

    inside = (found["flag"] == "").to_numpy()

    def conditional(values):
        x = found["estimate"].to_numpy().copy()
        x[inside] = values
        return plain.loglik(np.sqrt(x))

    x = found["estimate"].to_numpy()[inside]
    covariance = np.linalg.inv(-optimise.hessian(conditional, x, conditional(x)))
    assert found["se"][inside].to_numpy() == pytest.approx(np.sqrt(np.diag(covariance)), rel=5e-3)


def held_at(plain, position, value):
    """The highest log-likelihood with one parameter held."""
    bounds = list(plain.bounds)
    bounds[position] = (np.sqrt(value),) * 2
    start = np.clip(plain.start, *np.transpose(bounds))
    return optimise.maximise(plain._replace(bounds=bounds), start, 1e-14)[1]


@pytest.mark.parametrize(("position", "side"), [(0, "upper"), (7, "upper"), (12, "lower")])
def test_profile_limits_agree_with_scipy(fit, plain, position, side):
    fall = fit.statistics["loglik"][0] - held_at(plain, position, free(fit)[side][position])
    assert 2 * fall == pytest.approx(stats.chi2.ppf(0.95, 1), abs=1e-3)


def test_the_southern_interval_can_reach_1(plain):
    wide = jt.fit(paper_model(), jt.example("migration"), intervals="profile", c_hat=4)
    south = free(wide).iloc[7]
    assert (south["region"], south["year"], south["season"]) == ("3L-south", 1998, 2)
    assert south["upper"] == 1
    fall = wide.statistics["loglik"][0] - held_at(plain, 7, 1.0)
    assert 2 * fall / 4 < stats.chi2.ppf(0.95, 1)


def test_overdispersion_scales_the_errors_by_default(fit):
    table = fit.simulate(1, seed=3, dispersion=4).table(1)
    scaled, unscaled = (jt.fit(paper_model(), table, c_hat=c_hat) for c_hat in (None, 1))
    cells, (k, c_hat, note) = scaled.cells, scaled.statistics.loc[0, ["k", "c_hat", "note"]]
    dated = cells[cells["season"].notna()]
    assert c_hat == pytest.approx(np.sum(dated["deviance_residual"] ** 2) / (len(dated) - k))
    assert c_hat > 1.5 and "scaled by c_hat" in note
    ratio = (scaled.estimates["se"] / unscaled.estimates["se"]).dropna()
    assert ratio.to_numpy() == pytest.approx(np.sqrt(c_hat))


def test_an_undated_cell_is_a_share_of_its_years_sum(fit):
    cells, share = fit.cells, free(fit)["estimate"].iloc[-1]
    year = [name for name in CELL if name != "season"]
    undated = cells[cells["season"].isna()].set_index(year)["expected"]
    whole = cells.groupby(year)["expected"].sum()[undated.index]
    assert undated.to_numpy() == pytest.approx(share * whole.to_numpy())
    assert cells["observed"][cells["season"].isna()].sum() > 0


def test_forbidden_returns_are_counted_and_reported(fit):
    table, left_out = jt.example("migration"), fit.details["left_out"]
    strays = table[(table["release_region"] == "3Psc") & (table["region"] == "3KL-north")]
    assert left_out["returns"].sum() == strays["returns"].sum() == 5
    assert set(left_out["cause"]) == {"no allowed move leads there"}
    assert fit.cells["observed"].sum() + 5 == table["returns"].sum()
    assert "leaves out 5 of 1,164 returns" in fit.statistics["note"][0]


def test_row_order_and_written_zeros_change_nothing(fit):
    table = jt.example("migration")
    zeros = table[table["returns"] > 0].assign(region="3Psc", year=1998, season=2, returns=0)
    longer = pd.concat([table, zeros]).drop_duplicates(CELL).sample(frac=1, random_state=0)
    assert len(longer) > len(table)
    again = jt.fit(paper_model(), longer)
    assert again.estimates["estimate"].to_numpy() == pytest.approx(fit.estimates["estimate"])


def test_a_batch_of_draws_reaches_scipys_maxima_in_few_steps(fit):
    draws = fit.simulate(200, seed=1)
    statistics = jt.fit(paper_model(), draws).statistics
    assert statistics["status"].isin(["ok", "boundary"]).all()
    assert statistics["iterations"].median() <= 7
    for replicate in (1, 2, 3):
        plain = reference.likelihood(draws.table(replicate), jt.example("migration-moves"))
        best = optimise.maximise(plain, plain.start, 1e-14)[1]
        assert statistics["loglik"][replicate - 1] == pytest.approx(best, abs=1e-4)


def test_bootstrap_limits_of_a_well_informed_rate_are_near_the_profiles(fit):
    drawn = jt.fit(paper_model(), jt.example("migration"), intervals="bootstrap", replicates=400)
    for side in ("lower", "upper"):
        assert free(drawn)[side][11] == pytest.approx(free(fit)[side][11], rel=0.03)


@pytest.mark.parametrize("written_out", [True, False])
def test_the_fast_likelihood_equals_the_plain_one(written_out):
    closed = [{"region": "c", "year": 2002, "season": 2}]
    arrays = branching_model(closed=closed).arrays(branching_table(500))
    layout = arrays.layout
    assert layout.equations.paths is not None
    if not written_out:
        layout = replace(layout, equations=replace(layout.equations, paths=None))

    def both(x, inputs, counts):
        data = layout.data(inputs, counts)
        return layout.loglik(x, data, layout.summarise(data)), layout.loglik(x, data, None)

    with precise():
        x = np.random.default_rng(0).uniform(0.05, 0.6, layout.size)
        fast, slow = jax.jit(both)(x, arrays.inputs, arrays.counts)
        assert float(fast) == pytest.approx(float(slow), rel=1e-12)


def test_moves_out_of_one_region_never_add_to_more_than_1():
    """With none seen at home, the rates are the shares of the returns, and add to exactly 1."""
    table = pd.DataFrame({"region": ["a", "b", "c"], "returns": [0, 90, 30]})
    table = table.assign(release_region="a", release_year=2001, released=1000, year=2002)
    moves = [{"from": "a", "to": "b"}, {"from": "a", "to": "c"}]
    model = jt.Migration(moves=moves, u=0.1, M=0, reporting=1)
    found = jt.fit(model, table, c_hat=1)
    movement = found.estimates.query("parameter == 'movement'").set_index("move")
    assert found.statistics["status"][0] == "boundary"
    assert movement["estimate"].to_dict() == pytest.approx({"a to b": 0.75, "a to c": 0.25})
    assert movement["se"].to_numpy() == pytest.approx(np.sqrt(0.75 * 0.25 / 120))


def test_the_command_line_gives_the_same_fit(cli, fit):
    outcome = cli("fit", "migration", *jt.Migration.example.split(), "--format", "json")
    frames = json.loads(outcome.out)
    assert outcome.code == 0
    estimates = [row["estimate"] for row in frames["estimates"]]
    assert estimates == pytest.approx(fit.estimates["estimate"].tolist())
    assert sum(row["returns"] for row in frames["left_out"]) == 5
    assert "simulated" in outcome.err and "leaves out 5" in outcome.err


@pytest.mark.slow
def test_everything_is_recovered_from_single_fish():
    estimated = dict.fromkeys(("shedding", "early_shedding"), "constant")
    estimated |= dict.fromkeys(("reporting", "double_reporting"), "region")
    found = jt.fit(branching_model(**estimated), branching_table(20_000))
    truth = {
        "u": np.delete(true_u(BRANCHING), [6, 12]),
        "shedding": 0.2,
        "early_shedding": 0.9,
        "reporting": [0.5, 0.7, 0.6],
        "double_reporting": [0.6, 0.9, 0.8],
        "undated": 0.2,
        "movement": [0.2, 0.3],
    }
    assert found.statistics["status"][0] == "ok"
    assert set(free(found)["parameter"]) == set(truth)
    for name, rows in free(found).groupby("parameter"):
        assert (np.abs(rows["estimate"] - truth[name]) < 3.5 * rows["se"]).all()


@pytest.mark.slow
@pytest.mark.parametrize("intervals", ["wald", "profile"])
def test_intervals_cover_for_single_fish(intervals):
    stream, n = np.random.default_rng(5), 400
    tables = [
        fish.simulate(fish.PAPER, fish.paper_releases(), stream).assign(trial=i) for i in range(n)
    ]
    found = free(jt.fit(paper_model(), pd.concat(tables), by="trial", intervals=intervals))
    lower, upper = (found[side].to_numpy().reshape(n, 15) for side in ("lower", "upper"))
    truth = np.array([*true_u(fish.PAPER), 0.070, 0.540, 0.534])
    coverage = np.mean((lower <= truth) & (truth <= upper), axis=0)
    # The fisheries that expect over 15 returns, but for 3L-south in late 1998, and q21.
    informed = coverage[[3, 5, 8, 9, 10, 11, 13]]
    assert np.abs(informed - 0.95).max() < 3.3 * np.sqrt(0.95 * 0.05 / n)
    assert informed.mean() == pytest.approx(0.95, abs=0.015)


@pytest.mark.slow
def test_the_papers_study_covers_at_the_nominal_rate():
    study = jt.Study.load(fish.ROOT / "sims" / "migration.toml")
    result = jt.simulate(replace(study, replicates=500, vary=None))
    assert set(result.outcomes.query("count > 0")["status"]) <= {"ok", "boundary"}
    coverage = result.measures.query("measure == 'coverage' and region == '3Psc'")["value"]
    assert coverage.to_numpy() == pytest.approx([0.95] * 4, abs=0.032)
