"""The rates model on the lake trout of Hoenig and others (1998), and on the peers' data."""

import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxtag as jt
from benchmarks.reference import optimise, rates
from tests.models.oracles import continuous_loglik, maximise, reference, rows, statistic, values

TIMINGS = ["continuous", "start", "end", "pulse:0.5", "season:0.5,1"]
# Table 5: F1, F2, F3 and M, then constant F and M.
PRINTED = {
    "continuous": [0.55, 0.70, 0.43, 0.16, 0.58, 0.23],
    "start": [0.50, 0.64, 0.40, 0.22, 0.51, 0.30],
    "end": [0.59, 0.74, 0.45, 0.11, 0.64, 0.17],
    "pulse:0.5": [0.56, 0.70, 0.43, 0.15, 0.59, 0.22],
    "season:0.5,1": [0.58, 0.72, 0.44, 0.13, 0.61, 0.19],
}


@pytest.fixture(scope="module")
def three():
    return jt.example("lake-trout-3-years")


@pytest.fixture(scope="module")
def ten():
    return jt.example("lake-trout")


@pytest.fixture(scope="module")
def windows(ten):
    return jt.fit(jt.Rates(windows="3-10"), ten)


def window(table, first, length):
    years = range(first, first + length)
    return table.loc[
        table["release_year"].isin(years), ["release_year", "released", *map(str, years)]
    ]


def test_table_5_comes_from_one_call(three):
    fit = jt.fit(
        jt.Rates(reporting=0.18), three, vary={"timing": TIMINGS, "F": ["year", "constant"]}
    )
    assert set(fit.statistics["status"]) == {"ok"}
    ours = fit.estimates.merge(fit.statistics[["timing", "F", "loglik"]])
    expected = reference("lake-trout-3-years-scipy-estimates").astype({"year": "Int64"})
    both = expected.rename(columns={"F_structure": "F"}).merge(
        ours, on=["timing", "F", "parameter", "year"], suffixes=("", "_ours")
    )
    assert len(both) == 30
    for column in ("estimate", "se", "loglik"):
        assert_allclose(both[f"{column}_ours"], both[column], rtol=0, atol=1e-5)
    for timing, printed in PRINTED.items():
        assert both.loc[both["timing"] == timing, "estimate_ours"].round(2).tolist() == printed


@pytest.mark.slow
def test_five_years_match_fishmethods(ten):
    fit = jt.fit(jt.Rates(reporting=0.18), window(ten, 1960, 5))
    assert_allclose(rows(fit, "M")[["estimate", "se"]], [[0.128521, 0.040898]], atol=2e-5)
    assert statistic(fit, "loglik") == pytest.approx(-2101.06983, abs=1e-5)
    assert fit.goodness["chi_square"].item() == pytest.approx(8.10, abs=0.005)
    assert statistic(fit, "df") == 9


@pytest.mark.slow
def test_ten_years_estimate_reporting(windows):
    whole = windows.estimates.query("window == 10")
    assert_allclose(rows(whole, "M")[["estimate", "se"]], [[0.15749, 0.14589]], atol=1e-5)
    assert_allclose(rows(whole, "reporting")[["estimate", "se"]], [[0.19483, 0.0635]], atol=1e-5)
    assert windows.statistics["loglik"].iloc[-1] == pytest.approx(-3725.34987, abs=1e-5)


def test_figure_1_has_every_window_and_no_failure(windows):
    statistics = windows.statistics.set_index(["window", "first_year"])
    assert list(statistics.index) == [(n, y) for n in range(3, 11) for y in range(1960, 1971 - n)]
    assert statistics["status"].value_counts().to_dict() == {"boundary": 18, "ok": 18}
    # The paper's program failed on two windows of three years, where reporting runs to 1.
    at_one = rows(windows, "reporting").query("window == 3 and flag == 'boundary'")
    assert at_one["first_year"].tolist() == [1960, 1966]
    assert (at_one["estimate"] == 1).all() and at_one["se"].isna().all()


@pytest.mark.parametrize("lengths", [[3, 4], pytest.param(range(5, 11), marks=pytest.mark.slow)])
def test_scipy_finds_no_higher_maximum_in_any_window(windows, ten, lengths):
    for row in windows.statistics[windows.statistics["window"].isin(lengths)].itertuples():
        likelihood = rates.likelihood(window(ten, row.first_year, row.window))
        best = max(
            optimise.maximise(likelihood, np.array([F] * row.window + [M, reporting]), 1e-15)[1]
            for F, M, reporting in ((0.6, 0.05, 0.15), (0.08, 0.6, 0.95))
        )
        assert -1e-7 < row.loglik - best < 1e-4


def test_stocks_of_unequal_shape_are_fitted_as_if_alone(windows, ten):
    spans = {"a": (1960, 10), "b": (1963, 4), "c": (1961, 7)}
    table = pd.concat(window(ten, *span).assign(stock=name) for name, span in spans.items())
    fit = jt.fit(jt.Rates(), table, by="stock")
    assert len(fit._fitted) == 1
    for name, (first, length) in spans.items():
        own = fit.estimates[fit.estimates["stock"] == name]
        alone = windows.estimates.query(f"first_year == {first} and window == {length}")
        assert own["year"].tolist() == alone["year"].tolist()
        assert_allclose(own[["estimate", "se"]], alone[["estimate", "se"]], rtol=1e-6)


def test_F_and_M_by_year_report_what_is_estimable(three):
    fit = jt.fit(jt.Rates(M="year", reporting=0.18), three)
    assert (statistic(fit, "status"), statistic(fit, "k")) == ("not_identified", 5)
    assert values(fit, "F", "flag").tolist() == ["", "", "not_identified"]
    assert values(fit, "M", "flag").tolist() == ["", "boundary", "not_identified"]
    assert values(fit, "M")[1] == 0 and np.isnan(values(fit, "M", "se")[1:]).all()
    assert "cannot separate F[1962], M[1962]. Fix M" in statistic(fit, "note")
    # With the last M held anywhere below its ridge's end, the rest is an ordinary fit.
    x, loglik = maximise(
        lambda x: continuous_loglik(three, x[:3], np.array([*x[3:], 0.2]), 0.18),
        [0.5] * 5,
        [(0.1, 3)] * 3 + [(0, 3)] * 2,
    )
    u = x[2] / (x[2] + 0.2) * (1 - np.exp(-x[2] - 0.2))
    assert statistic(fit, "loglik") == pytest.approx(loglik, abs=1e-7)
    assert values(fit, "u")[2] == pytest.approx(u, abs=1e-5)
    assert values(fit, "u", "se")[2] > 0 and values(fit, "u", "flag")[2] == ""


def test_low_reporting_puts_M_on_its_bound_and_says_so(three):
    fit = jt.fit(jt.Rates(reporting=0.10), three)
    assert statistic(fit, "status") == "boundary"
    assert rows(fit, "M")[["estimate", "flag"]].values.tolist() == [[0, "boundary"]]
    assert "On a bound: M." in statistic(fit, "note")


@pytest.mark.slow
def test_M_may_go_below_zero(three):
    fit = jt.fit(jt.Rates(reporting=0.10, negative_M=True), three)
    x, _ = maximise(lambda x: continuous_loglik(three, x[:3], x[3], 0.10), [0.7, 1, 1, 0])
    ((M, se, lower),) = rows(fit, "M")[["estimate", "se", "lower"]].to_numpy()
    assert statistic(fit, "status") == "ok" and M < 0 and statistic(fit, "note") == ""
    assert pytest.approx(x[3], abs=1e-5) == M and lower == pytest.approx(M - 1.959964 * se)


@pytest.mark.slow
def test_a_free_M_is_not_bounded_by_a_cohort_that_all_came_back(three):
    high = pd.DataFrame({"release_year": [1960, 1961, 1962], "released": 40, "reward": "high"})
    high[["1960", "1961", "1962"]] = [[24, 12, 4], [np.nan, 28, 9], [np.nan, np.nan, 24]]
    table, model = pd.concat([three.assign(reward="standard"), high]), jt.Rates(negative_M=True)
    fit, likelihood = jt.fit(model, table), rates.likelihood(table)
    free = likelihood._replace(bounds=[(0.5, 3)] * 3 + [(-0.45, 1), (0.01, 1)])
    x, best = optimise.maximise(free, np.array([0.9, 0.9, 0.9, -0.1, 0.1]), 1e-15)
    assert statistic(fit, "status") == "ok"
    assert fit.cells.query("reward == 'high' and cohort == 1960")["expected"].sum() > 40
    assert "more returns from reward high, cohort 1960 than it had" in statistic(fit, "note")
    assert statistic(fit, "loglik") == pytest.approx(best, abs=1e-6)
    with jax.enable_x64(True):
        plain = jax.jit(model.loglik)(
            {"F": x[:3], "M": x[3], "reporting": x[4]}, model.arrays(table)
        )
    assert float(plain) == pytest.approx(best, rel=1e-12)


@pytest.mark.parametrize(
    ("option", "note"),
    [("sampled_fraction", "No row's `source` is solicited"), ("high_reward_reporting", "not used")],
)
def test_an_option_without_its_rows_is_noted(three, option, note):
    model = jt.Rates(reporting=0.18, **{option: 0.2})
    (problem,) = model.problems(model.table(three))
    assert note in problem.note


def test_a_year_without_returns_has_F_zero(three):
    fit = jt.fit(jt.Rates(reporting=0.18), three.assign(**{"1961": [0, 0, np.nan]}))
    assert values(fit, "F", "flag").tolist() == ["", "boundary", ""]
    assert values(fit, "F")[1] == 0


def test_an_F_that_runs_to_its_cap_is_on_a_bound_and_has_a_lower_limit():
    # More come back in 2001 than catching every fish would give, at this reporting rate.
    table = pd.DataFrame(
        {"release_year": [2000, 2001], "released": 50, "2000": [10, None], "2001": [12, 22]}
    )
    fit = jt.fit(jt.Rates(M=0.0, reporting=0.4), table, intervals="profile")
    last = rows(fit, "F").iloc[1]
    assert (statistic(fit, "status"), last["estimate"], last["flag"]) == (
        "boundary",
        20,
        "boundary",
    )
    _, height = maximise(
        lambda x: continuous_loglik(table, np.array([x[0], last["lower"]]), 0.0, 0.4),
        [0.5],
        [(0.01, 5)],
    )
    assert 2 * (statistic(fit, "loglik") - height) == pytest.approx(3.841459, abs=1e-3)


def test_returns_from_first_years_alone_give_u_but_not_F_or_M():
    table = pd.DataFrame(
        {"release_year": [2000, 2001], "released": 25, "2000": [1, None], "2001": [0, 3]}
    )
    fit = jt.fit(jt.Rates(reporting=0.4), table)
    assert {*values(fit, "F", "flag"), *values(fit, "M", "flag")} == {"not_identified"}
    assert_allclose(values(fit, "u"), np.array([1, 3]) / 25 / 0.4, rtol=1e-5)


@pytest.mark.slow
def test_the_note_says_what_would_separate_the_parameters(three):
    fit = jt.fit(jt.Rates(F="constant"), three)
    assert statistic(fit, "status") == "not_identified"
    assert "cannot separate F, M, reporting. High-reward tags" in statistic(fit, "note")
    assert values(fit, "Z") == pytest.approx(0.581676 + 0.225618, abs=1e-5)


@pytest.mark.slow
def test_models_with_and_without_a_column_can_be_compared(three):
    table = pd.concat([three.assign(sex="female"), three.assign(sex="male")])
    pooled, apart = (jt.fit(jt.Rates(F=F, reporting=0.18), table) for F in ("year", "~ year + sex"))
    assert statistic(pooled, "loglik") == pytest.approx(2 * -1077.837476, abs=1e-5)
    assert "differ in sex share their rates" in statistic(pooled, "note")
    tests = jt.compare(pooled, apart).tests
    assert tests["df"].item() == 1 and tests["statistic"].item() == pytest.approx(0, abs=1e-7)


@pytest.mark.parametrize(
    ("F", "column", "pooled"),
    [
        ("year", "group", True),
        ("year", "age", True),
        ("age", "group", False),
        ("group", "group", False),
    ],
)
def test_the_note_says_when_groups_share_their_rates(three, F, column, pooled):
    table = pd.concat(three.assign(**{column: label}) for label in ("young", "adult"))
    model = jt.Rates(F=F)
    (problem,) = model.problems(model.table(table))
    assert (f"differ in {column} share" in problem.note) == pooled


@pytest.fixture(scope="module")
def bass(peer_data):
    folder = peer_data / "striped-bass"
    fates = ("harvested", "released")
    table = pd.concat(pd.read_csv(folder / f"{fate}.csv").assign(fate=fate) for fate in fates)

    def fit(**options):
        known = {"reporting": 0.43, "hooking_mortality": 0.09, "M": "blocks:1991,2000"}
        return jt.fit(jt.Rates(**known | options), table)

    read = (
        pd.read_csv(folder / f"fishmethods-{n}.csv") for n in ("estimates", "statistics", "weights")
    )
    return table, fit, *(frame.set_index("model") for frame in read)


def test_striped_bass_match_fishmethods(bass):
    _, fit, estimates, statistics, _ = bass
    j1, peer = fit(), estimates.loc["j1_tight"]
    assert (statistic(j1, "status"), statistic(j1, "k")) == ("ok", 28)
    assert statistic(j1, "loglik") == pytest.approx(-statistics.loc["j1_tight", "nll"], abs=1e-3)
    for name in ("F", "FA", "M", "Z", "S"):
        assert_allclose(values(j1, name), values(peer, name), atol=1e-3)
    for name in ("F", "FA", "M"):
        assert_allclose(values(j1, name, "se"), values(peer, name, "se"), rtol=0.01)


@pytest.mark.slow
def test_striped_bass_models_rank_as_in_fishmethods(bass):
    table, fit, _, statistics, weights = bass
    blocks = "blocks:1991,1995,2000"
    fits = {"j1": fit(), "j2": fit(M="constant"), "j3": fit(FA="constant"), "j4": fit(F=blocks)}
    models = jt.compare(fits, c_hat=2.894).models.set_index("model")
    # At its default tolerance fishmethods stops a little short of the maximum.
    assert (models["loglik"] + statistics["nll"][models.index]).between(0, 0.1).all()
    both = rates.catch_and_release(table)
    shared = [*range(13), *[13] * 13, 14, 15]
    one_FA = optimise.Likelihood(
        lambda x: both.loglik(x[shared]), both.start[:16], both.bounds[:16]
    )
    best = optimise.maximise(one_FA, one_FA.start, 1e-15)[1]
    assert models.loc["j3", "loglik"] == pytest.approx(best, abs=1e-5)
    assert_allclose(models["qaicc"], weights["QAICc"], atol=0.07)
    assert_allclose(models["weight"], weights["QAICc.Wgts"], atol=1e-4)
