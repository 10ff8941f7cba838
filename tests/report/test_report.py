import base64
import io
import re
import shlex
from dataclasses import replace
from html.parser import HTMLParser

import pandas as pd
import pytest
from matplotlib.image import imread

import jaxtag as jt
from jaxtag.models.base import options_of
from jaxtag.models.registry import KINDS, model_class
from jaxtag.report.figures.drawing.style import PHONE_DPI
from jaxtag.report.page.html import Writer
from jaxtag.report.page.methods import MODELS
from jaxtag.report.page.methods import methods as methods_of
from jaxtag.report.page.prose import OPTIONS, clause
from jaxtag.report.page.provenance import call
from jaxtag.report.page.references import cited_in
from jaxtag.tables.brief import Exhibit

TROUT = ("rates", "example:lake-trout-3-years", "--reporting", "0.18")
HEADINGS = [
    "Finding",
    "Warnings",
    "Estimates",
    "Data",
    "Adequacy of the fit",
    "Methods",
    "Settings",
]


class Page(HTMLParser):
    """A report as a browser would parse it: its tags, and its text under each heading."""

    def __init__(self, path):
        super().__init__()
        self.tags, self.sections, self.inside, self.command = [], {"": []}, "", ""
        self.feed(path.read_text("utf-8"))

    def handle_starttag(self, tag, attrs):
        self.tags.append((tag, dict(attrs)))
        if tag == "code":
            self.command = ""
        if (self.inside, tag) != ("code", "span"):
            self.inside = tag

    def handle_endtag(self, tag):
        if tag == "code":
            self.inside = ""

    def handle_data(self, data):
        if data.strip() and self.inside == "h2":
            self.sections[data] = []
        elif self.inside == "code":
            self.command += data
        elif data.strip():
            self.sections[list(self.sections)[-1]].append(data)

    def text(self, heading):
        return " ".join(self.sections[heading])

    def charts(self):
        return sum(attrs.get("class") == "wide" for _, attrs in self.tags)

    def after(self, heading, name):
        return self.sections[heading][self.sections[heading].index(name) + 1]


def names(folder):
    return {path.stem for path in (folder / "figures").iterdir()}


def test_a_report_needs_no_other_file_and_its_command_repeats_it(cli, tmp_path):
    out = tmp_path / "my results"
    assert cli("fit", *TROUT, "--profile", "F[1961]", "--out", out).code == 0
    page = Page(out / "report.html")
    assert list(page.sections)[1:] == HEADINGS
    M = pd.read_csv(out / "estimates.csv").query("parameter == 'M'").iloc[0]
    assert f"(M) is {M['estimate']:.3f} per year" in page.sections["Finding"][0]
    assert page.after("Estimates", "M") == f"{M['estimate']:.3f}"
    assert page.sections["Warnings"] == ["None."]
    # The table's own sums: 1048 + 844 + 989 released, and 138 + 96 + 48 returned.
    assert "2,881 tags released and 282 returned" in page.text("Data")
    assert page.after("Data", "1961") == "844"
    assert "Of 6 deviance residuals, none lies beyond" in page.text("Adequacy of the fit")
    methods, *references = page.sections["Methods"]
    assert "Hoenig et al. (1998)" in methods and "fishing all year round" in methods
    assert [work.split(",")[0][:10] for work in references] == ["Hoenig", "The jaxtag"]
    assert page.after("Settings", "reporting") == "0.18" and jt.__version__ in page.text("Settings")

    assert names(out) == {"estimates", "profile", "residuals", "expected"}
    sources = [attrs["src"] for _, attrs in page.tags if attrs.get("class") == "wide"]
    assert len(sources) == 4
    # The page sets the heading as a caption, and shows the rest of the same picture.
    main = imread(io.BytesIO(base64.b64decode(sources[0].removeprefix("data:image/png;base64,"))))
    whole = imread(out / "figures" / "estimates.png")
    assert len(main) < len(whole) and (whole[-len(main) :, :, :3] == main).all()
    # A phone's pictures are so narrow that their letters are about the size of the page's.
    images = [attrs for tag, attrs in page.tags if tag == "img"]
    phone = [attrs["src"].partition(",")[2] for attrs in images if attrs["class"] == "narrow"]
    widths = [imread(io.BytesIO(base64.b64decode(each))).shape[1] for each in phone]
    assert len(widths) == 4 and max(widths) <= 4 * PHONE_DPI
    assert all(attrs["href"].startswith("#") for _, attrs in page.tags if "href" in attrs)

    before = (out / "report.html").read_bytes()
    assert b"<h1>The rates model fitted to" in before and b"<span>--profile</span>" in before
    (out / "report.html").unlink()
    assert cli(*shlex.split(page.command)[1:]).code == 0
    assert (out / "report.html").read_bytes() == before


def test_warnings_come_first_and_labels_stay_text(stocks, awkward_labels, tmp_path):
    page = Page(jt.write_report(stocks, tmp_path / "out"))
    count, note = page.sections["Warnings"]
    assert "1 no_data" in count and note == stocks.warnings()[1]
    assert "2 warnings" in page.sections["Finding"]
    assert set(awkward_labels) <= set(page.sections["Estimates"])
    assert "script" not in {tag for tag, _ in page.tags}
    assert [path.name for path in tmp_path.iterdir()] == ["out"]
    table = stocks._table.to_frame()
    again = eval(page.command, {"jt": jt, "table": table})
    pd.testing.assert_frame_equal(again.estimates, stocks.estimates)


def test_a_comparison_opens_with_its_winner_and_ends_with_what_differs(cli, tmp_path):
    models = ("--model", "F=year", "--model", "F=constant")
    assert cli("compare", *TROUT, *models, "--out", tmp_path).code == 0
    page = Page(tmp_path / "report.html")
    assert names(tmp_path) == {"estimates", "weights"}
    assert page.sections["Finding"][0].startswith("The data favour F=year")
    settings = page.sections["Settings"]
    assert settings[2:8] == ["model", "F", "F=year", "year", "F=constant", "constant"]
    assert "Burnham and Anderson 2002" in page.text("Methods")


STUDY = """
seed = 11
replicates = 100
parameters = ["M"]
model = { kind = "rates", reporting = 0.18 }
design = { released = [1048, 844, 989] }
truth = { F = 0.5, M = 0.16 }
"""


def test_a_study_folder_holds_its_report_beside_its_pieces(cli, tmp_path):
    (file := tmp_path / "study.toml").write_text(STUDY)
    assert cli("simulate", file, "--out", tmp_path / "run").code == 0
    page = Page(tmp_path / "run" / "report.html")
    assert page.after("Settings", "seed") == "11" and page.after("Settings", "truth.M") == "0.16"
    # One value in one scenario makes a histogram, and no other chart.
    assert page.charts() == 1 + ("outcomes" in names(tmp_path / "run"))
    assert names(tmp_path / "run") >= {"histograms", "precision", "bias", "coverage"}
    assert (tmp_path / "run" / "manifest.json").exists() and any(tmp_path.glob("run/pieces/*/*"))
    assert cli("design", file, "--out", tmp_path / "design").code == 0
    assert names(tmp_path / "design") == {"precision"}
    design = Page(tmp_path / "design" / "report.html")
    assert design.sections["Finding"][0].startswith("The design releases 2,881 tags.")


def test_every_work_that_a_model_cites_has_its_reference():
    assert set(MODELS) == set(KINDS)
    for text in MODELS.values():
        (year,) = re.findall(r"\d{4}", text)
        (work,) = cited_in(text)
        assert f" {year}. " in work


def test_a_study_is_described_in_words_and_not_by_its_keys(simulation):
    text = methods_of(simulation)
    assert "In the fitted model, the reporting rate was 0.18." in text
    assert "true that fishing mortality (F) was 0.5 and natural mortality (M) was 0.16." in text
    assert "differed in the number of tags in each release (300, 2,000 and 6,000)." in text
    assert "a Wald test, at the 5% level, of whether M differed from 0.05." in text
    assert "=" not in text and "design." not in text


def test_a_scenario_that_changes_nothing_has_its_values_told(settings):
    scenarios = [{"name": "usual"}, {"name": "harsh", "truth.M": 0.3}]
    text = methods_of(jt.design(jt.Study(**settings, scenarios=scenarios)))
    assert '"usual", the true natural mortality (M) was 0.16.' in text
    assert '"harsh", the true natural mortality (M) was 0.3.' in text


def test_a_model_that_must_fit_exactly_shows_no_residuals(tmp_path):
    fit = jt.fit(jt.Reporting(), jt.example("placentia-rewards").iloc[1:3])
    page = Page(jt.write_report(fit, tmp_path))
    assert page.text("Adequacy of the fit").endswith("so its fit cannot be tested.")
    assert page.charts() == 1 and "residuals" in names(tmp_path)


def test_names_are_set_as_code_and_intervals_keep_their_first_line():
    table = Exhibit("Left out (`<b>`).", pd.DataFrame({"interval": ["0.1 to 0.2"]}))
    shown = Writer().table(table)
    assert "(<code>&lt;b&gt;</code>)" in shown and "0.1&nbsp;to 0.2" in shown


def test_a_fit_is_described_in_words(trout):
    text = methods_of(trout)
    assert "We estimated F by year and a constant M. We assumed a reporting rate of 0.18," in text


def test_every_option_has_its_words():
    assert {name for kind in KINDS for name in options_of(model_class(kind))} <= set(OPTIONS)
    assert clause("timing", "pulse:0.5").startswith("fishing was a pulse at 0.5 of the way")
    assert clause("future.F", "0.7 * last") == "F in later years was 0.7 times its last estimate"
    assert clause("groups", ["F", "M"], "design") == "the groups were F and M"
    assert clause("my_rate", 2) == "my_rate was 2"


def test_nothing_is_written_over_an_input_or_into_a_file(trout, tmp_path):
    jt.example("lake-trout-3-years").to_csv(path := tmp_path / "cells.csv", index=False)
    with pytest.raises(jt.InputError, match="is an input"):
        jt.write_report(jt.fit(trout.model, jt.read(path)), tmp_path)
    with pytest.raises(jt.InputError, match="is a file"):
        jt.write_report(trout, path)
    with pytest.raises(jt.InputError, match="names a folder"):
        jt.write_report(trout, tmp_path / "report.html")
    with pytest.raises(jt.InputError, match="needs the result"):
        jt.write_report(trout.estimates, tmp_path)
    assert list(tmp_path.iterdir()) == [path]


def test_results_print_in_a_notebook_with_labels_as_text(stocks, simulation):
    assert "&lt;script&gt;" in stocks._repr_html_() and "<script>" not in stocks._repr_html_()
    assert "<table" in simulation._repr_html_() and "coverage" in repr(simulation)
    assert simulation.summary(rows=5).count("... and 7 more rows") == 1


def test_a_narrow_terminal_gets_wide_tables_in_parts(simulation, monkeypatch):
    whole = simulation.summary(all=True)
    monkeypatch.setenv("COLUMNS", "70")
    monkeypatch.setattr("sys.stdout.isatty", lambda: True)
    narrow = simulation.summary(all=True)
    headers = [line for line in narrow.split("\n") if line.startswith("scenario  parameter  year")]
    assert len(headers) > 1 and max(map(len, headers)) <= 70
    assert set(narrow.split()) == set(whole.split())


def test_a_changed_study_is_not_said_to_be_its_file():
    study = jt.Study.load("example:high-reward")
    assert "high-reward.toml" in call(jt.design(study, seed=5))
    changed = jt.design(replace(study, vary=None))
    assert call(changed) == "jt.design(study, replicates=10000, seed=1)"


def test_a_value_named_like_a_standard_deviation_is_no_random_effect(trout):
    derive = {"sd_F": "F[1960] - F[1961]"}
    fit = jt.fit(trout.model, jt.example("lake-trout-3-years"), derive=derive, intervals="wald")
    assert "Random effects" not in methods_of(fit)
