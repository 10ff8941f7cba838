"""Fleets, double tags, times of release and selectivity in the rates model."""

from dataclasses import replace

import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.special import expit, xlogy
from scipy.stats import binom

import jaxtag as jt
from jaxtag.engine.batch import group
from tests.models.oracles import rows, statistic, values
from tests.models.programme import Fleet, Programme, crossed

NET = Fleet(F=(0.3, 0.2, 0.4, 0.25), reporting=0.8, seasons=((0.25, 0.75, 1),))
LINE = Fleet(F=(0.1, 0.15, 0.2, 0.1), FA=(0.05, 0.1, 0.08, 0.12), reporting=0.4)
TAGS = [{"tags": tags, "reward": "standard"} for tags in (1, 2)] + [{"tags": 1, "reward": "high"}]
WHOLE = Programme(
    {"line": LINE, "net": NET},
    [tag | {"release_time": time} for tag in TAGS for time in (0.1, 0.5, 0.9)],
    retention=0.9,
    shedding=0.15,
)
OPTIONS = {"fleets": "gear", "reporting": "gear", "timing": "net=season:0.25,0.75"}
TRUTH = {
    "F": [*LINE.F, *NET.F],
    "FA": LINE.FA,
    "M": 0.2,
    "reporting": [0.4, 0.8],
    "retention": 0.9,
    "shedding": 0.15,
}


def wald(model, table, **options):
    return jt.fit(model, table, intervals="wald", **options)


def problem_of(model, table):
    (problem,) = model.problems(model.table(table))
    return problem


def logliks(model, table, truth):
    """The log-likelihood at the truth from the cells, and from the totals if it can use them."""
    problem = problem_of(model, table)
    estimated = {p.name for p in problem.parameters if not p.is_fixed}
    assert estimated == set(truth)
    ((batch, _),) = group([problem.fixed_at(truth)])

    def both(inputs, counts):
        data = batch.layout.data(inputs, counts)
        totals = batch.layout.summarise(data)
        ways = [None] if totals is None else [None, totals]
        return [batch.layout.loglik(data[".start"], data, way) for way in ways]

    with jax.enable_x64(True):
        return np.array(jax.jit(both)(batch.inputs[0], batch.counts[0]))


def test_cells_and_totals_both_give_the_chances_of_a_markov_chain():
    table, loglik = WHOLE.table(500, seed=1)
    assert_allclose(logliks(jt.Rates(**OPTIONS), table, TRUTH), [loglik] * 2, rtol=1e-12)


@pytest.mark.slow
def test_tags_that_were_not_counted_add_up():
    table, loglik = WHOLE.table(500, seed=2, counted=lambda cohort: False)
    model = jt.Rates(**OPTIONS, retention=0.9, shedding=0.15)
    truth = {name: TRUTH[name] for name in ("F", "FA", "M", "reporting")}
    found = logliks(model, table.drop(columns="tags_returned"), truth)
    assert_allclose(found, [loglik] * 2, rtol=1e-12)


@pytest.mark.slow
def test_tags_may_be_counted_in_later_cohorts_only():
    table, loglik = WHOLE.table(500, seed=3, counted=lambda cohort: cohort > 1)
    assert_allclose(logliks(jt.Rates(**OPTIONS), table, TRUTH), loglik, rtol=1e-12)


@pytest.mark.slow
def test_returns_whose_tags_were_not_counted_take_a_share_of_their_own():
    table, _ = replace(WHOLE, kinds=crossed(tags=[1, 2])).table(10**8)
    years = [name for name in table if name.isdigit()]
    doubles = table.query("tags == 2")
    labels = ["tags", "gear", "fate", "release_year", "released"]
    blanks = (0.3 * doubles.groupby(labels)[years].sum(min_count=1)).round().reset_index()
    table.loc[doubles.index, years] = (0.7 * doubles[years]).round()
    known = OPTIONS | {"reporting": {"line": 0.4, "net": 0.8}}
    fit = wald(jt.Rates(**known), pd.concat([table, blanks]))
    for name, truth in TRUTH.items():
        assert_allclose(values(fit, name), truth, rtol=1e-5)
    assert statistic(fit, "deviance") < 0.01


def test_reporting_by_tags_returned_incomplete_mixing_and_lengths_keep_the_totals():
    fleets = {
        "line": replace(LINE, reporting_two_tags=0.6),
        "net": replace(NET, seasons=LINE.seasons),
    }
    programme = replace(
        WHOLE,
        fleets=fleets,
        kinds=crossed(tags=[1, 2], length=[30, 40, 50], release_time=[0.3]),
        cohorts=3,
        first_year_factor=1.5,
        selectivity=lambda fish, age, gear: {30: 0.3, 40: 0.7, 50: 1}[fish["length"]],
    )
    table, loglik = programme.table(500, seed=4)
    options = {"F_first": "year", "FA_first": "year", "selectivity": "length"}
    model = jt.Rates(fleets="gear", reporting="~ tags_returned * gear", **options)
    truth = TRUTH | {
        "F": [*LINE.F[1:], *NET.F[1:]],
        "FA": LINE.FA[1:],
        "F_first": 1.5 * np.array([*LINE.F[:3], *NET.F[:3]]),
        "FA_first": 1.5 * np.array(LINE.FA[:3]),
        "reporting": [0.4, 0.8, 0.6, 0.8],
        "selectivity": [0.3, 0.7, 1],
    }
    assert_allclose(logliks(model, table, truth), [loglik] * 2, rtol=1e-12)


def logistic(age, half, width):
    return expit(np.log(9) * (age - half) / width)


def dome(age, peak, spread):
    return np.exp(-0.5 * ((age - peak) / spread) ** 2)


@pytest.mark.parametrize(
    ("shape", "names"),
    [
        (logistic, ("A50", "selection_range")),
        pytest.param(dome, ("peak", "spread"), marks=pytest.mark.slow),
    ],
)
def test_each_fleet_may_have_its_own_curve_by_age(shape, names):
    own = {"line": (3.0, 1.5), "net": (4.0, 2.0)}
    programme = replace(
        WHOLE,
        kinds=crossed(tags=[1, 2], age=[2, 4], release_time=[0.4]),
        M=lambda fish, age: 0.4 if age < 4 else 0.2,
        selectivity=lambda fish, age, gear: shape(min(age, 6), *own[gear]) / shape(6, *own[gear]),
    )
    table, loglik = programme.table(500, seed=5)
    curve = {"selectivity": "~ age * gear", "curve": shape.__name__, "max_age": 6}
    model = jt.Rates(**OPTIONS, **curve, M="~ blocks(age, 2, 4)")
    truth = TRUTH | dict(zip(names, zip(*own.values(), strict=True), strict=True))
    found = logliks(model, table, truth | {"M": [0.4, 0.4, 0.2, 0.2, 0.2]})
    assert_allclose(found, [loglik], rtol=1e-12)


@pytest.mark.slow
@pytest.mark.parametrize("what", ["effort", "catch"])
def test_each_fleet_has_its_own_periods_and_effort(what):
    net = replace(NET, seasons=((0.1, 0.4, 0.25), (0.6, 0.7, 0.75)))
    line = replace(LINE, seasons=((0, 0.5, 0.4), (0.5, 1, 0.6)))
    table, loglik = replace(WHOLE, fleets={"line": line, "net": net}).table(500, seed=6)
    periods = [
        {"gear": gear, "year": 2001 + year, "start": a, "end": b, what: share * F / q}
        for gear, fleet, q in (("line", line, 0.002), ("net", net, 0.05))
        for year, F in enumerate(fleet.F)
        for a, b, share in fleet.seasons
    ]
    F = "effort" if what == "effort" else "year"
    model = jt.Rates(fleets="gear", reporting="gear", F=F, **{what: periods})
    truth = {n: v for n, v in TRUTH.items() if n != "F"} | {"q": [0.002, 0.05]}
    assert_allclose(logliks(model, table, truth if F == "effort" else TRUTH), [loglik] * 2)


@pytest.mark.slow
def test_one_fleet_may_have_effort_and_another_none():
    table, loglik = WHOLE.table(500, seed=7)
    effort = pd.DataFrame(
        {"gear": "net", "year": range(2001, 2005), "effort": np.array(NET.F) * 20}
    )
    model = jt.Rates(**OPTIONS, F="net=effort,line=year", effort=effort)
    truth = {n: v for n, v in TRUTH.items() if n != "F"} | {"q": [*LINE.F, *[0.05] * 4]}
    assert_allclose(logliks(model, table, truth), [loglik] * 2, rtol=1e-12)


@pytest.mark.slow
def test_double_tag_holding_and_planted_tables_join_the_likelihood():
    table, loglik = WHOLE.table(500, seed=8)
    planted = {"gear": "net", "fate": "harvested", "reward": "standard", "source": "planted"}
    planted |= {"release_year": 2002, "released": 50, "2002": 37}
    table = pd.concat([table.assign(source="voluntary"), pd.DataFrame([planted])])
    pairs = pd.DataFrame({"time": [0.5, 2.0], "one_tag": [20, 30], "two_tags": [60, 25]})
    pens = pd.DataFrame({"held": [100], "died": [0], "shed": [8]})
    Q = 0.9 * np.exp(-0.15 * pairs["time"])
    both = Q**2 / (1 - (1 - Q) ** 2)
    loglik += (xlogy(pairs["two_tags"], both) + xlogy(pairs["one_tag"], 1 - both)).sum()
    loglik += 8 * np.log(0.1) + 92 * np.log(0.9) + 37 * np.log(0.8) + 13 * np.log(0.2)
    model = jt.Rates(**OPTIONS, double_tags=pairs, holding=pens)
    found = logliks(model, table, TRUTH | {"tagging_mortality": 0.0})
    assert_allclose(found, [loglik] * 2, rtol=1e-12)


@pytest.mark.slow
def test_the_uncertainty_of_tagging_mortality_reaches_F():
    table = Programme({"a": NET}, [{}], tagging_mortality=0.2).table(5000)[0]
    known = {"reporting": 0.8, "timing": "season:0.25,0.75"}
    joint = wald(jt.Rates(**known, holding=[{"held": 100, "died": 20}]), table)
    fixed = wald(jt.Rates(**known, tagging_mortality=0.2), table)
    assert_allclose(values(joint, "F"), NET.F, rtol=0.01)
    assert (values(joint, "F", "se") > 1.5 * values(fixed, "F", "se")).all()
    own = binom.std(100, 0.2) / 100
    assert values(joint, "tagging_mortality", "se") == pytest.approx(own, rel=0.03)


@pytest.fixture(scope="module")
def gears():
    """Half of the tags last each year. Nets bring back 18% of those at large, and lines 12%."""
    return pd.DataFrame(
        {"gear": gear, "release_year": 2011 + cohort, "released": 1000}
        | {str(2011 + year): first / 2 ** (year - cohort) for year in range(cohort, 3)}
        for gear, first in (("net", 180), ("line", 120))
        for cohort in range(3)
    )


def test_fleets_share_one_release(gears):
    fit = wald(jt.Rates(F="constant", reporting=1, fleets="gear"), gears)
    Z = np.log(2)
    assert rows(fit, "F")["gear"].tolist() == ["line", "net"]
    expected = {"F": [0.24 * Z, 0.36 * Z], "M": 0.4 * Z, "F_total": 0.6 * Z, "Z": Z, "S": 0.5}
    for name, value in (expected | {"u": [0.12, 0.18], "u_total": 0.3}).items():
        assert_allclose(values(fit, name), value, rtol=1e-7)
    covariance = fit.covariance().loc[["F[line]", "F[net]"], ["F[line]", "F[net]"]]
    assert values(fit, "F_total", "se") == pytest.approx(np.sqrt(covariance.to_numpy().sum()))
    assert statistic(fit, "note") == "" and statistic(fit, "df") == 9


@pytest.mark.slow
def test_the_command_takes_a_value_for_each_fleet(gears, cli, tmp_path):
    gears.to_csv(path := tmp_path / "gears.csv", index=False)
    options = (
        "--fleets gear --F constant --reporting net=0.9,line=0.6 --intervals wald --format csv"
    )
    done = cli("fit", "rates", path, *options.split())
    assert done.code == 0, done.err
    lines = [line.split(",") for line in done.out.splitlines()]
    assert_allclose([float(line[2]) for line in lines if line[1] == "F"], [0.4 * np.log(2)] * 2)


@pytest.mark.parametrize("model", [jt.Rates(), jt.Brownie()])
def test_a_column_that_looks_like_fleets_gets_a_warning(gears, model):
    def warns(table):
        return any("repeat `released`" in note for note in model.table(table).notes)

    assert warns(gears) and warns(gears.rename(columns={"gear": "group"}))
    assert not warns(gears.assign(released=[1000] * 3 + [900] * 3))
    assert not warns(gears.rename(columns={"gear": "tagging_gear"}))
    assert not warns(gears.rename(columns={"gear": "sex"}).replace({"net": "m", "line": "f"}))


@pytest.mark.parametrize(
    ("F", "levels", "free"),
    [("year", 6, 6), ("blocks:2011,2013", 6, 4), ("~ Year", 6, 4), ("~ gear + year", 6, 4)],
)
def test_each_fleet_has_its_own_F_unless_a_formula_names_the_fleets(gears, F, levels, free):
    problem = problem_of(jt.Rates(F=F, M=0.2, reporting=1, fleets="gear"), gears)
    assert problem.parameters[0].shape == (levels,) and group([problem])[0][0].layout.size == free


@pytest.mark.slow
def test_releases_before_and_after_a_season_separate_F_from_M():
    fleet = Fleet(F=(0.5, 0.3, 0.4), reporting=0.3, seasons=((0.4, 0.6, 1),))
    table = Programme({"a": fleet}, crossed(release_time=[0.4, 0.6]), 3, 3).table(10**7)[0]
    fit = wald(jt.Rates(timing="season:0.4,0.6"), table)
    assert statistic(fit, "status") == "ok" and statistic(fit, "note") == ""
    for name, truth in {"F": fleet.F, "M": 0.2, "reporting": 0.3}.items():
        assert_allclose(values(fit, name), truth, rtol=1e-3)


def test_a_season_that_no_tag_met_has_no_F_and_dates_add_no_strata():
    table = Programme({"a": NET}, crossed(release_time=[0.8, 0.9])).table(1000)[0]
    table["release_time"] += (table["release_year"] - 2001) / 100
    problem = problem_of(jt.Rates(timing="pulse:0.5"), table)
    assert problem.parameters[0].keys["year"].tolist() == [2002, 2003, 2004]
    assert problem.counts["returns"].values.shape[0] == 2


def test_labels_under_the_special_names_stay_labels(gears):
    table = gears.rename(columns={"gear": "release_time"}).replace(
        {"net": "spring", "line": "fall"}
    )
    problem = problem_of(jt.Rates(F="release_time"), table)
    assert problem.parameters[0].keys["release_time"].tolist() == ["fall", "spring"]
    assert problem.note == ""


def test_effort_or_catches_that_no_fleet_uses_are_named(gears):
    effort = [{"gear": gear, "effort": 5} for gear in ("net", "line")]
    model = jt.Rates(fleets="gear", F="net=effort,line=year", effort=effort)
    assert "the rows for line are not used" in problem_of(model, gears).note
    model = jt.Rates(fleets="gear", timing="net=start,line=end", catch=[{"period": 1, "catch": 1}])
    assert "the catch table is not used" in problem_of(model, gears).note


def doubled(table, **changes):
    split = table.drop(columns="gear").assign(tags=2, tags_returned=[2] * 3 + [1] * 3)
    return split.assign(**changes)


def aged(table):
    return table.drop(columns="gear").assign(age=[2] * 3 + [3] * 3)


FLEETS = {"fleets": "gear"}


@pytest.mark.parametrize(
    ("options", "change", "message"),
    [
        (FLEETS, lambda t: t.assign(released=400), "fewer than the release's 525 returns"),
        (FLEETS, lambda t: t.assign(released=[1000] * 5 + [900]), "holds the same release"),
        (FLEETS, lambda t: t.iloc[:5], "no row for its voluntary harvested returns from line"),
        (FLEETS, lambda t: t.assign(gear=["net"] * 3 + [None] * 3), "is not a fleet"),
        ({"fleets": "gaer"}, None, "no column of labels 'gaer'.*'gear'"),
        (FLEETS | {"reporting": "net=0.9"}, None, "no value for the fleet 'line'"),
        (FLEETS | {"timing": "nets=start"}, None, "'nets', which is not a fleet"),
        (FLEETS | {"M": "gear"}, None, "neither a column that it can depend on"),
        (FLEETS | {"F": "net=~ Year,line=year"}, None, "one formula for all the fleets"),
        ({"reporting": "net=0.9,line=0.5"}, None, "needs the option `fleets`"),
        (
            FLEETS | {"F": "effort", "effort": [{"gear": "net", "effort": 1}]},
            None,
            "no effort for the fleet 'line'",
        ),
        ({}, lambda t: doubled(t, tags=1), "more tags than these fish carried"),
        ({}, lambda t: doubled(t).drop(columns="tags"), "more tags than these fish carried"),
        ({}, lambda t: doubled(t, tags=3), "is not 1 or 2"),
        ({}, lambda t: doubled(t, tags_returned=[2] * 3 + [0] * 3), "is not 1 or 2"),
        ({}, lambda t: doubled(t, released=400), "fewer than the release's 525 returns"),
        ({}, lambda t: doubled(t).iloc[1:], "no row for its .* returns with two tags"),
        (
            {},
            lambda t: doubled(t, tags_returned=[2] * 3 + [None] * 3),
            "no row for its .* returns with one tag",
        ),
        ({"shedding": 0, "retention": 1}, doubled, "impossible if retention is 1"),
        (
            {"retention": "year", "holding": [{"held": 9, "died": 1, "shed": 1}]},
            None,
            "one retention",
        ),
        ({}, lambda t: t.assign(release_time=6), "share of the year gone"),
        ({}, lambda t: t.assign(release_time=[0.5] * 5 + [None]), "share of the year gone"),
        ({}, lambda t: t.assign(release_time=["0.5"] * 5 + ["late"]), "is not a number"),
        ({"timing": "start"}, lambda t: t.assign(release_time=0.5), "the timing has no fishing"),
        ({"selectivity": "age"}, None, "no column 'age'"),
        ({"selectivity": 0.5}, aged, "must name the classes"),
        ({"selectivity": "~ Age"}, aged, "no column 'Age'|a value of its own"),
        ({"selectivity": "age", "max_age": 2}, aged, "at least 2 classes"),
        ({"selectivity": "age", "max_age": 3, "curve": "dome"}, aged, "at least 3 classes"),
        ({"curve": "dome"}, aged, "set selectivity"),
    ],
)
def test_input_that_makes_no_sense_is_refused_with_its_cause(gears, options, change, message):
    with pytest.raises(jt.InputError, match=message):
        problem_of(jt.Rates(**options), change(gears) if change else gears)


def test_brownie_refuses_split_double_tags_and_names_unused_times(gears):
    with pytest.raises(jt.InputError, match="needs the rates model"):
        problem_of(jt.Brownie(), doubled(gears))
    assert (
        "release_time is not used" in problem_of(jt.Brownie(), gears.assign(release_time=0.5)).note
    )


@pytest.mark.parametrize("labels", [["<40", "40-100", "100+"], ["small", "medium", "large"]])
def test_the_longest_class_is_held_at_one(gears, labels):
    table = pd.concat(gears.iloc[:3].assign(length=label) for label in labels)
    free = problem_of(jt.Rates(selectivity="length"), table).parameters[-1]
    assert free.keys["length"][free.fixed == 1].tolist() == labels[-1:]


def test_a_curve_takes_each_class_at_its_mean_length(gears):
    classes = [(30, 36, 1000), (40, 43, 3000), (50, 58, 1000)]
    table = pd.concat(
        gears.iloc[:3].assign(length=edge, mean_length=[mean - 1, mean, mean + 1], released=tags)
        for edge, mean, tags in classes
    )
    problem = problem_of(jt.Rates(selectivity="length", curve="logistic"), table)
    assert_allclose(problem.data["size"].ravel(), [36, 43, 58])
    assert problem.derived[0].keys["length"].ravel().tolist() == [30, 40, 50]


BASS = {
    "mixed": ("", {}),
    "unmixed_first_year": ("", {"F_first": "year"}),
    "by_fate_F_year": ("-by-fate", {}),
    "by_fate_F_two_blocks": ("-by-fate", {"F": "blocks:1991,1995", "FA": "year"}),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", BASS)
def test_selectivity_of_striped_bass_matches_separate_likelihoods(peer_data, name):
    folder, (suffix, options) = peer_data / "age-selectivity-bass", BASS[name]
    M = "~ blocks(age, 3, 6) * blocks(year, 1991, 1999)"
    model = jt.Rates(M=M, selectivity="age", max_age=6, reporting=0.43, **options)
    fit = wald(model, folder / f"returns{suffix}.csv")
    ours = {}
    for row in fit.estimates.itertuples():
        band = "3to5" if row.parameter == "M" and row.age < 6 else "6plus"
        labels = {"selectivity": f"sel{row.age}", "M": f"M_age{band}_{row.year}"}
        ours[labels.get(row.parameter, f"{row.parameter}{row.year}")] = row.estimate, row.se
    peer = pd.read_csv(folder / f"expected{suffix}.csv").query("model == @name")
    loglik, peer = peer["estimate"].iloc[0], peer.iloc[1:]
    estimate, se = np.array([ours[label] for label in peer["parameter"]]).T
    assert statistic(fit, "loglik") == pytest.approx(loglik, abs=1e-4)
    assert statistic(fit, "k") == len(peer)
    assert_allclose(estimate, peer["estimate"], rtol=0, atol=1e-4)
    assert_allclose(se, peer["se"], rtol=0.01)
