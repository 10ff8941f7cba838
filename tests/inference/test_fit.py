"""`fit`'s arguments, its frames, and data sets drawn from a fit."""

import re

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxtag as jt
from jaxtag.engine.batch import group
from jaxtag.inference.labels import quantity_labels
from jaxtag.models.base import build_problems
from tests.models.oracles import rows, statistic, values

NUMBERS = ["estimate", "se", "lower", "upper"]


def test_frames_have_their_columns_with_keys_first(fit_trout, trout):
    fit = fit_trout(trout.assign(stock="a"), by="stock", vary={"reporting": [0.2, 0.18]})
    keys = ["stock", "reporting"]
    assert list(fit.estimates) == [*keys, "year", "parameter", *NUMBERS, "flag", "interval"]
    statistics = "status loglik k aic aicc deviance df c_hat iterations note".split()
    assert list(fit.statistics) == [*keys, *statistics]
    assert list(fit.cells)[:6] == [*keys, "cohort", "year", "observed", "expected"]
    assert fit.statistics["reporting"].tolist() == [0.18, 0.2]
    assert rows(fit, "M")["year"].isna().tolist() == [True, True]


def test_rows_ascend_by_the_key_columns_in_their_order(trout):
    model = jt.Brownie(S="year", f="~ group * year")
    table = model.table(pd.concat(trout.assign(group=name) for name in ("b", "a")))
    ((batch, _),) = group(build_problems(model, table))
    labels = quantity_labels(batch)
    assert list(labels.keys) == ["group", "year"]
    f = labels.names(np.flatnonzero(labels.name == "f"))
    assert f == [f"f[{name}, {year}]" for name in "ab" for year in (1960, 1961, 1962)]


def test_a_data_set_without_returns_changes_no_neighbour(fit, fit_trout, trout):
    empty = trout.assign(**{year: trout[year] * 0 for year in ("1960", "1961", "1962")})
    both = fit_trout(pd.concat([empty.assign(site="s10"), trout.assign(site="s2")]), by="site")
    assert both.statistics[["site", "status"]].values.tolist() == [["s2", "ok"], ["s10", "no_data"]]
    assert_allclose(both.estimates.query("site == 's2'")[NUMBERS], fit.estimates[NUMBERS])
    assert np.isnan(values(both, "F")[3:]).all()
    assert both.warnings() == ["2 fits: 1 ok, 1 no_data", "site s10: There are no returns to fit."]


@pytest.mark.parametrize("intervals", ["wald", "profile", "bootstrap"])
def test_a_failure_has_no_numbers_in_any_frame(fit_trout, intervals):
    fit = fit_trout(model={"reporting": 0.0}, intervals=intervals, c_hat="pearson")
    assert statistic(fit, "status") == "not_converged"
    assert "check the fixed values" in statistic(fit, "note")
    frames = fit.frames()
    assert frames["estimates"].query("flag != 'fixed'")[NUMBERS].isna().all(axis=None)
    assert frames["cells"]["expected"].isna().all() and frames["goodness"].isna().all(axis=None)
    assert frames["correlations"].empty


def test_the_table_is_left_as_it_was(fit_trout, trout):
    before = trout.copy()
    fit_trout(trout).frames()
    pd.testing.assert_frame_equal(trout, before)


def test_html_shows_labels_as_text(fit_trout, trout):
    html = fit_trout(trout.assign(site="<b>"), by="site")._repr_html_()
    assert "&lt;b&gt;" in html and "<b>" not in html and re.search(r"0\.55[45]", html)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"by": "stok"}, "no column 'stok' to fit by"),
        ({"vary": {"reportng": [0.1]}}, "Did you mean 'reporting'"),
        ({"vary": {"reporting": [0.1, 0.1]}}, "twice"),
        ({"vary": {"reporting": []}}, "from 1 to"),
        ({"vary": [0.1]}, "must be a dict"),
        ({"intervals": "profil"}, "Did you mean 'profile'"),
        ({"level": 95}, "For 95%, write 0.95"),
        ({"c_hat": -1, "solver": "lbfgs"}, r"c_hat = -1 must .*\nsolver = 'lbfgs'"),
        ({"model": {"reporting": 18}}, "For 18%, write 0.18"),
        ({"model": {"F": "blocks:1950,1961"}}, "1950, outside the data's 1960 to 1962"),
        ({"model": {"F": "blocks:1961,1960"}}, "rising order"),
        ({"model": {"F": "~ year + sex"}}, "uses 'sex', which is neither a column"),
        ({"model": {"F": "year + group"}}, "formula that starts with ~"),
        ({"model": {"F": "~ year +"}}, "not a complete formula"),
        ({"model": {"M": [0.1, 0.2]}}, "lists 2 values, but there are 3 years"),
        ({"model": {"M": "0,2"}}, "decimal point: write 0.2"),
        ({"model": {"reporting": "18,5 %"}}, "write 0.185"),
        ({"level": "95%"}, "For 95%, write 0.95"),
        ({"by": "sex"}, r"Choose from: release_year, released\.$"),
        ({"model": {"F": "Year"}}, "'~ Year' for a slope, or 'year' for an estimate at each"),
        (
            {
                "model": {
                    "F": "rain",
                    "covariates": pd.DataFrame({"year": [1960, 1961, 1962], "rain": [3, 1, 2]}),
                }
            },
            r"'~ rain' for a slope, or '~ factor\(rain\)'",
        ),
        ({"model": {"M": -0.1}}, "Set negative_M"),
        ({"model": {"F": "effort"}}, "needs the effort table"),
        ({"model": {"timing": "pulse:2"}}, "from 0 to 1"),
        ({"model": {"hooking_mortality": 0.1}}, "needs rows whose `fate` is released"),
        ({"model": {"windows": 4}}, "more years than"),
        (
            {"model": {"F": "effort", "effort": pd.DataFrame({"year": [1960], "effort": [1]})}},
            "no effort for 1961, 1962. It must cover",
        ),
    ],
)
def test_bad_input_names_its_cause(fit_trout, settings, message):
    with pytest.raises(jt.InputError, match=message):
        fit_trout(**settings)


@pytest.mark.parametrize(
    "formula", ["~ year + {}", "~ I({})", "~ {{{}}}", "~ `{}`", "~ factor({})"]
)
def test_a_formula_never_runs_code(fit_trout, tmp_path, monkeypatch, formula):
    monkeypatch.chdir(tmp_path)
    with pytest.raises(jt.InputError):
        fit_trout(model={"F": formula.format("open('ran', 'w')")})
    assert not list(tmp_path.iterdir())


def test_a_key_may_not_hide_a_column_of_the_results(fit_trout, trout):
    with pytest.raises(jt.InputError, match="column 'status' of their own"):
        fit_trout(trout.assign(status="wild"), by="status")


@pytest.mark.parametrize("dispersion", [1, 3])
def test_draws_have_the_fitted_mean_and_variance(fit, fit_trout, trout, dispersion):
    n, mean = 4000, fit.cells["expected"].to_numpy()
    released = np.repeat(trout["released"].to_numpy(), [3, 2, 1])
    variance = dispersion * mean * (1 - mean / released)
    cells = fit_trout(fit.simulate(n, dispersion=dispersion)).cells
    counts = cells["observed"].to_numpy().reshape(n, 6)
    assert (np.abs(counts.mean(axis=0) - mean) < 4 * np.sqrt(variance / n)).all()
    assert_allclose(counts.var(axis=0), variance, rtol=0.12)


def test_a_draw_fits_alike_in_its_batch_and_as_a_table(fit, fit_trout):
    draws = fit.simulate(5, seed=3)
    batch, alone = fit_trout(draws), fit_trout(draws.table(4))
    assert_allclose(batch.estimates.query("replicate == 4")[NUMBERS], alone.estimates[NUMBERS])
    assert draws.table(4).equals(fit.simulate(5, seed=3).table(4))
    assert not draws.table(4).equals(fit.simulate(5, seed=4).table(4))
    with pytest.raises(jt.InputError, match="run from 1 to 5"):
        draws.table(0)
    with pytest.raises(jt.InputError, match="fit of draws"):
        batch.simulate(2)


def test_draws_of_every_cod_experiment_go_through_in_one_batch():
    fit = jt.fit(jt.SingleRelease(), jt.example("cod"))
    refit = jt.fit(fit.model, fit.simulate(40))
    assert len(refit.statistics) == 126 * 40
    assert set(refit.statistics["status"]) <= {"ok", "boundary"}
    truth = rows(fit, "u").set_index("experiment")["estimate"].rename("truth")
    u = rows(refit, "u").query("flag == ''").join(truth, on="experiment")
    assert u["truth"].between(u["lower"], u["upper"]).mean() == pytest.approx(0.95, abs=0.015)


def test_a_table_of_single_fish_is_sent_to_tabulate(fit_trout):
    with pytest.raises(jt.InputError, match="jaxtag tabulate"):
        fit_trout(pd.DataFrame({"Tag ID": ["A1"], "Date": ["2001-05-01"]}))


def test_a_column_named_like_an_option_is_not_ignored_in_silence(fit_trout, trout):
    (warning,) = fit_trout(trout.assign(M=0.3)).warnings()
    assert "the column 'M' does not set M" in warning
    assert fit_trout(trout.assign(M=0.3), by="M").warnings() == []
