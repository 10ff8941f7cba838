"""The summary of one screen."""

import re
from dataclasses import replace
from itertools import product
from types import SimpleNamespace as Stub

import pandas as pd
import pytest

import jaxtag as jt
from jaxtag.inference.summary.data import data_table
from jaxtag.inference.summary.estimate_tables import estimate_tables, named
from jaxtag.inference.summary.numerals import numeral, p_is, quoted
from jaxtag.inference.summary.of_comparison import short_names
from jaxtag.inference.summary.of_fit import values_of
from jaxtag.inference.summary.remarks import notes_of_fits
from jaxtag.report.page.methods import methods
from jaxtag.report.page.provenance import call
from jaxtag.studies.search.answer import answer
from jaxtag.studies.search.phrases import heading, phrase
from jaxtag.studies.summary.of_simulation import measure_table, wide_measures
from jaxtag.tables.brief import SCREEN_ROWS, Brief, Exhibit
from jaxtag.tables.display import text_table


def rows(text):
    return [re.split(r" {2,}", line.strip()) for line in text.splitlines()]


def test_years_stand_against_groups_and_a_failed_group_says_so(stocks, awkward_labels):
    shown = rows(stocks.summary())
    (header,) = (row for row in shown if row[0] == "year")
    cells = dict(zip(header, next(row for row in shown if row[0] == "1961"), strict=True))
    F = stocks.estimates.query("parameter == 'F' and year == 1961").dropna(subset="se").iloc[0]
    assert cells[awkward_labels[0]] == f"{F['estimate']:.3f} ({F['lower']:.3f}, {F['upper']:.3f})"
    assert cells[awkward_labels[2]] == "no answer"
    assert "There are no returns to fit." in stocks.summary()


def test_sexes_are_not_taken_for_the_parameters_of_the_same_letters(trout):
    table = jt.example("lake-trout-3-years")
    both = pd.concat([table.assign(sex="F"), table.assign(sex="M")], ignore_index=True)
    text = jt.fit(trout.model, both, by="sex").summary()
    assert "for sex F and" in text and "(sex F, 1962)" in text
    assert ["year", "sex F", "sex M"] in rows(text)
    assert "M (sex F)" in text and "M[F]" not in text


def test_high_rewards_are_a_stated_assumption_and_catch_and_release_does_not_hide_M(trout):
    table = jt.example("lake-trout-3-years")
    kinds = product(["standard", "high"], ["harvested", "released"])
    every = pd.concat([table.assign(reward=r, fate=f) for r, f in kinds], ignore_index=True)
    fit = jt.fit(jt.Rates(F="constant"), every, intervals="wald")
    text = fit.summary()
    assert "all high-reward tags reported" in text and "high-reward" not in trout.summary()
    assert "Natural mortality (M) is" in text
    (by_reward,) = data_table(fit)
    assert by_reward.frame["reward"].tolist() == ["high", "standard"] * 3 + [""]
    assert by_reward.frame["released"].tolist()[:2] == ["1,048", "1,048"]


@pytest.mark.parametrize(("unknown", "is_warned"), [(2, False), (20, True)])
def test_the_returns_that_tabulating_left_out_are_counted(trout, unknown, is_warned):
    table = jt.example("lake-trout-3-years")
    cohorts = table["release_year"].astype(str) + "-01-01"
    releases = pd.DataFrame({"release_date": cohorts, "released": table["released"]})
    counts = table.set_index(cohorts.rename("release_date"))[["1960", "1961", "1962"]]
    recaptures = counts.melt(ignore_index=False, value_name="returns").dropna().reset_index()
    recaptures["recapture_date"] = recaptures.pop("variable") + "-12-31"
    recaptures = recaptures[recaptures["returns"] > 0]
    releases, recaptures = (
        each.loc[each.index.repeat(each.pop(name).astype(int))].reset_index(drop=True)
        for each, name in ((releases, "released"), (recaptures.copy(), "returns"))
    )
    for each in (releases, recaptures):
        each["tag_number"] = each["release_date"] + each.groupby("release_date").cumcount().map(str)
    recaptures.loc[: unknown - 1, "tag_number"] += "x"
    fit = jt.fit(trout.model, jt.tabulate("rates", releases, recaptures).table)
    sentence = f"Tabulating left out {unknown} of the 282 returns on record: {unknown} unknown tag."
    assert sentence in fit.summary().splitlines()[0] and sentence in methods(fit)
    assert ("their releases stay" in fit.summary()) == is_warned
    assert "Tabulating" not in trout.summary()


def test_a_table_that_goes_on_says_so(trout):
    table = jt.example("lake-trout-3-years")
    lakes = pd.concat([table.assign(lake=name) for name in "abcdef"], ignore_index=True)
    tables = estimate_tables(values_of(jt.fit(trout.model, lakes, by="lake")), roomy=True)
    first, second = (each.caption for each in tables if " of F (" in each.caption)
    assert second == f"Continued. {first}"


@pytest.mark.parametrize(
    ("path", "value", "words"),
    [
        ("design.released", "1200", "1,200 standard tags per release"),
        ("design.high_reward", "1", "1 high-reward tag per release"),
        ("design.high_reward_fraction", "0.07", "7 high-reward per 100 standard"),
        ("design.released", "(100, 200)", "released = (100, 200)"),
        ("truth.M", "0.2", "true M = 0.2"),
        ("model", "simple", "model = simple"),
    ],
)
def test_a_studys_settings_are_put_in_words(path, value, words):
    assert phrase(path, value, high_rewards=True) == words


def test_a_heading_can_wrap_unless_it_is_a_parameter():
    assert heading("design.high_reward_fraction") == "high-reward fraction"
    assert heading("truth.early_shedding") == "truth.early_shedding"


@pytest.mark.parametrize(
    ("releases", "aside"),
    [(1, ""), (3, " (530 standard tags per release and 19 high-reward tags per release)")],
)
def test_an_answer_gives_each_number_once(releases, aside):
    tags, high = 530 * releases, 19 * releases
    amounts = {"tags": tags, "high_reward_tags": high, "total_tags": tags + high}
    ranges = [Stub(name="design.released"), Stub(name="design.high_reward")]
    chosen = Stub(amounts=amounts, point=(530, 19), cost=5456.0)
    outcome = Stub(goal=Stub(name="M", noun="a CV"), simulated=float("nan"))
    search = Stub(request=Stub(ranges=ranges))
    found = Stub(chosen=chosen, search=search, outcomes=[outcome], is_reached=lambda _: True)
    assert f"{tags:,} standard and {high} high-reward{aside}, which costs 5,456 " in answer(found)


def test_simulated_data_are_called_so_once():
    notes = ["These data are simulated. Dropped 1.", "These data are simulated."]
    fits = pd.DataFrame({"gear": ["net", "line"], "status": "ok", "note": notes})
    assert notes_of_fits(fits, ["gear"]) == ["gear net: Dropped 1.", notes[1]]


def test_a_label_has_its_key_only_where_it_needs_one():
    assert named({"year": 1997, "season": 2, "M": 0.2}) == "1997, season 2, M = 0.2"
    assert named({"site": "南湖", "sex": "F"}) == "南湖, sex F"


def test_a_return_counts_once_however_many_fits_use_it(cod):
    table = jt.example("cod")
    returned = table.filter(regex=r"^y\d+$").sum().sum()
    used = cod.cells.query("M == 0.2")["observed"].sum()
    assert cod.summary().startswith(
        f"The single-release model fitted to example:cod, apart for each experiment: "
        f"{table['released'].sum():,} tags released and {returned:,.0f} returned, of which the "
        f"model leaves out {returned - used:,.0f}."
    )


def test_varied_fits_are_never_pooled_and_every_note_is_counted(cod):
    text = cod.summary()
    medians = cod.estimates.query("parameter == 'theta'").groupby("M")["estimate"].median()
    shown = [row[1:4] for row in rows(text) if row[0] == "theta"]
    assert shown == [[f"{M:g}", "126", f"{median:.3f}"] for M, median in medians.items()]
    bound = cod.statistics["note"].str.startswith("On a bound: theta").sum()
    # Each line names two fits, and counts the rest.
    counts = re.findall(r"and (\d+) more: On a bound: theta", text)
    assert sum(int(count) + 2 for count in counts) == bound > 20
    assert len(text.splitlines()) <= 40 and cod.warnings()[-1] in text


def test_a_failure_is_not_lost_behind_many_milder_notes():
    notes = [f"On a bound: F[{1900 + n}]." for n in range(50)] + ["No maximum was found."]
    status = ["boundary"] * 50 + ["not_converged"]
    statistics = pd.DataFrame({"lake": range(51), "status": status, "note": notes})
    assert notes_of_fits(statistics, ["lake"]) == [
        "lake 50: No maximum was found.",
        "lake 0, 1, 2, 3, 4 and 45 more: For the first of these: On a bound: F[1900].",
    ]


def test_the_fit_is_judged_as_its_warning_judges_it(trout, constant):
    p = trout.goodness["pooled_p_value"].item()
    assert p > 0.01 and f"evidence of lack of fit ({p_is(p)})" in trout.summary()
    assert "Warnings" not in trout.summary()
    assert "fits these data poorly" in constant.summary()
    assert constant.warnings()[0] in constant.summary()


def test_a_comparison_is_sorted_under_short_names_and_its_frame_is_not(trout, constant):
    comparison = jt.compare(constant, trout)
    weights = comparison.models["weight"]
    assert comparison.models["model"].tolist() == [repr(constant.model), repr(trout.model)]
    ranked = [row[:2] for row in rows(comparison.summary()) if row[0].startswith("F=")][:2]
    assert ranked == [["F=year", f"{weights[1]:.3f}"], ["F=constant", f"{weights[0]:.3f}"]]


def test_long_names_become_letters_with_a_key(trout, constant):
    long = "a model whose name would push the weights off the screen"
    short, key = short_names({long: trout, "mine": constant})
    assert list(short.values()) == ["model A", "model B"]
    assert key == [f"Model A is {long}.", "Model B is mine."]


def test_a_simulation_leads_with_power_and_names_its_worst_coverage(simulation):
    text, measures = simulation.summary(), simulation.measures
    power = measures.query("measure == 'power'").set_index("design.released")["value"]
    enough = power[power >= 0.8].index
    verdict = f"are {3 * enough.min():,} in all" if len(enough) else "No scenario reaches"
    assert f"ranges from {power.min():.2f} (300 tags per release)" in text and verdict in text
    worst = measures.query("measure == 'coverage'")["value"].min()
    assert f"the lowest coverage of an interval is {worst:.0%}" in text
    assert len(text.splitlines()) <= 40
    assert text.startswith("The rates model (reporting = 0.18) fitted to 100 simulated")


def test_long_tables_are_cut_aloud_and_warnings_never():
    years = Exhibit("By year.", pd.DataFrame({"year": range(1900, 2000)}))
    warnings = [f"Warning {n}." for n in range(60)]
    brief = Brief(about=[], finding=[], tables=[years], warnings=warnings, next_steps=[])
    (table,) = (each for each in brief.sections() if isinstance(each, Exhibit))
    assert table.frame["year"].tolist() == [*range(1900, 1910), "...", *range(1990, 2000)]
    assert len(table.frame) == SCREEN_ROWS + 1 and table.caption.endswith("of 100 rows.")
    assert "\n- ".join(warnings) in "".join(s for s in brief.sections() if isinstance(s, str))


@pytest.mark.parametrize(
    ("flag", "text"),
    [
        ("", "0.500 (0.250, infinity)"),
        ("boundary", "0.500 (0.250, infinity)*"),
        ("prior", "0.500 (0.250, infinity)~"),
        ("not_identified", "not identified"),
    ],
)
def test_a_flag_stays_with_its_estimate(flag, text):
    assert quoted({"estimate": 0.5, "lower": 0.25, "upper": float("inf"), "flag": flag}, 3) == text


def test_a_small_number_is_not_shown_as_zero():
    assert [numeral(value, 3) for value in (0, 4e-5, 25_878_763)] == ["0", "<0.001", "25,900,000"]


def test_wide_letters_keep_columns_in_line():
    assert text_table(pd.DataFrame({"lake": ["琵琶湖", "Erie"], "n": [1, 2]})).splitlines() == [
        "lake    n",
        "琵琶湖  1",
        "Erie    2",
    ]


@pytest.mark.slow
def test_a_posterior_that_has_not_converged_says_so_first(trout, tmp_path):
    model = replace(trout.model, priors={"M": "lognormal(0.2, 0.3)"})
    posterior = jt.sample(model, table := trout._table.to_frame(), draws=20, seed=3)
    text = posterior.summary()
    assert text.split("\n\n")[1].startswith("The sampler has not converged")
    assert "Priors: M ~ lognormal(0.2, 0.3)." in text and "Default priors: F ~" in text
    page = jt.write_report(posterior, tmp_path).read_text("utf-8")
    figures = {path.stem for path in (tmp_path / "figures").iterdir()}
    assert figures == {"estimates", "trace", "priors", "predictive"} and "Hoffman, M. D." in page
    again = eval(call(posterior), {"jt": jt, "table": table})
    pd.testing.assert_frame_equal(again.draws, posterior.draws)


@pytest.mark.slow
def test_high_reward_tags_are_totalled_only_over_several_releases(settings):
    def text(released):
        design = {"released": released, "years": 3}
        search = {"design.high_reward": [10, 200], "cv": {"M": 0.9}}
        study = jt.Study(**settings | {"tests": {}, "design": design}, search=search)
        return jt.design(study).summary()

    assert "high-reward tags  " in text([900, 900, 900]) and "high-reward tags  " not in text([900])


def test_a_continued_programme_explains_its_two_standard_errors(simulation):
    values, _ = wide_measures(simulation)
    plan = simulation._plans[0]
    job = Stub(generator=Stub(held=True))
    continued = Stub(study=simulation.study, _plans=[Stub(job=job, keys=plan.keys)] * 3)
    captions = [next(measure_table(own, values, True)).caption for own in (simulation, continued)]
    assert ["Only future returns" in caption for caption in captions] == [False, True]


def test_a_budget_is_named_only_if_every_scenario_has_it(settings):
    search = {"design.released": [100, 5000], "cv": {"M": 0.5}}
    scenarios = [{"name": "free"}, {"name": "tight", "search.budget": 9000}]
    study = jt.Study(**settings | {"tests": {}}, search=search, scenarios=scenarios)
    text = jt.design(study).summary()
    assert "within a budget of" not in text.splitlines()[0]
    # This study has no test.
    assert "for a coverage" in text and "for a power" not in text
