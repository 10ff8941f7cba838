"""Each bundled table, saved in each way, is the same table and fits to the same numbers."""

import io
import sys
import tomllib

import pandas as pd
import pytest

import jaxtag as jt
from jaxtag.models.migration.schema import MOVES
from jaxtag.models.recoveries.schema import SCHEMA as RECOVERIES
from jaxtag.models.registry import model_class
from jaxtag.models.selectivity.schema import GROWTH
from jaxtag.models.stock_size.schema import CATCH
from jaxtag.tables.checking import check
from jaxtag.tables.examples import catalogue, locate
from scripts import walleye_example
from tests.tables.saving import WAYS, checked, gaps, rows_of, same_table, text

SECOND_TABLES = {"placentia-catch": CATCH, "selectivity-growth": GROWTH, "migration-moves": MOVES}
TROUT = rows_of(locate("lake-trout"))
MODELS = {
    "single-release": lambda: jt.SingleRelease(M=0.2),
    "rates": lambda: jt.Rates(reporting=0.18),
    "selectivity": lambda: jt.Selectivity(top=85),
    "reporting": lambda: jt.Reporting(),
    "tag-loss": lambda: jt.TagLoss(),
    "holding": lambda: jt.Holding(),
    "stock-size": lambda: jt.StockSize(catch="example:placentia-catch"),
    "migration": lambda: jt.Migration(moves="example:migration-moves", reporting=0.7),
}


def schema_of(name):
    return SECOND_TABLES.get(name) or model_class(catalogue()[name]["kind"]).schema


def sample(name, most):
    header, *body = rows_of(locate(name))
    if name == "cod-as-printed":  # its t-bar rows must be given their rates first
        body = [row for row in body if row[header.index("shedding")]]
    return [header, *body[:most]]


@pytest.mark.parametrize("way", WAYS)
def test_each_bundled_table_survives(way):
    for name in catalogue():
        rows = sample(name, 40)
        same_table(checked(WAYS[way](rows), schema_of(name)), checked(text(rows), schema_of(name)))


@pytest.mark.parametrize("name", catalogue())
def test_a_clean_table_reads_as_pandas_reads_it_and_needs_no_note(name):
    ours = jt.example(name)
    theirs = pd.read_csv(locate(name), dtype={"experiment": "str"})
    pd.testing.assert_frame_equal(ours.reset_index(drop=True), theirs, check_exact=True)
    assert ours.index.tolist() == list(range(2, len(ours) + 2))
    assert checked(text(sample(name, None)), schema_of(name)).notes == ()


def test_the_example_command_lists_and_prints_tables_and_studies(cli):
    listed = cli("example").out
    assert "cod (single-release)" in listed
    assert "high-reward (study)" in listed
    assert cli("example", "cod").out == locate("cod").read_text(encoding="utf-8")
    assert tomllib.loads(cli("example", "high-reward").out)
    assert "Did you mean 'high-reward'?" in cli("example", "high-rewards").err


def assert_fits_alike(name, ways):
    model, rows = MODELS[catalogue()[name]["kind"]](), sample(name, None)
    clean = jt.fit(model, io.StringIO(text(rows))).estimates
    for way in ways:
        content = WAYS[way](rows)
        stream = io.StringIO(content) if isinstance(content, str) else io.BytesIO(content)
        pd.testing.assert_frame_equal(jt.fit(model, stream).estimates, clean, rtol=1e-7, obj=way)


def test_lake_trout_fits_alike_in_every_form():
    assert_fits_alike("lake-trout-3-years", WAYS)


@pytest.mark.slow
@pytest.mark.parametrize("name", [name for name in catalogue() if name not in SECOND_TABLES])
def test_every_table_fits_alike_in_every_form(name):
    assert_fits_alike(name, WAYS)


@pytest.mark.parametrize("word", ["NA", "-", "\u2013", "-1", "-1.0", "0", ".", "#N/A"])
def test_placeholders_before_release(word):
    same_table(checked(text(gaps(TROUT, word)), RECOVERIES), checked(text(TROUT), RECOVERIES))


@pytest.mark.parametrize("zeros", [True, False])
@pytest.mark.parametrize("year", ["year", "Recovery Year"])
def test_long_form(zeros, year):
    long = jt.example("lake-trout").melt(["release_year", "released"], var_name=year)
    long = long.rename(columns={"value": "returns"}).sample(frac=1, random_state=0)
    long = long if zeros else long[long["returns"] > 0]
    table = checked(long.to_csv(index=False), RECOVERIES)
    same_table(table, checked(text(TROUT), RECOVERIES))
    assert any("count as 0 returns" in note for note in table.notes) != zeros


def test_long_form_keeps_groups_and_fates_apart():
    wide = pd.DataFrame(
        [
            [site, fate, 2001, 100 + n, n, 2 * n + len(fate)]
            for n, site in enumerate(["north", "south"], 1)
            for fate in ("harvested", "released")
        ],
        columns=["site", "fate", "release_year", "released", "2001", "2002"],
    )
    long = wide.melt(list(wide)[:4], var_name="year", value_name="returns")
    same_table(check(long, RECOVERIES), check(wide, RECOVERIES))
    assert "lacks a fate" in check(long.drop([1, 5]), RECOVERIES).notes[0]


def test_frames_as_users_make_them():
    trout = pd.read_csv(locate("lake-trout"))
    clean = check(trout, RECOVERIES)
    forms = [
        trout.set_index("release_year"),
        trout.rename(columns=lambda name: int(name) if name.isdigit() else name.title()),
        trout.convert_dtypes(),
        trout.astype("str"),
        trout.astype({"released": "category"}),
        pd.concat([trout, trout.sum().to_frame().T.assign(release_year="Total")]),
        trout.reset_index(),
        pd.concat([trout, trout.sum().to_frame("Total").T]),
        trout.assign(Total=trout.iloc[:, 2:].sum(axis=1)),
        pd.read_csv(io.StringIO(trout.to_csv())),
    ]
    for frame in forms:
        before = frame.copy()
        same_table(check(frame, RECOVERIES), clean)
        pd.testing.assert_frame_equal(frame, before)
        assert frame.attrs == {}


def test_standard_input_and_the_flags_of_the_command_line(cli, monkeypatch):
    options = ["--reporting", "0.18", "--format", "csv"]
    clean = cli("fit", "rates", "example:lake-trout-3-years", *options)
    content = "Merket i;Ute;1960;1961;1962\n1960;1.048;72;44;8\n1961;844;;74;30\n1962;989;;;54\n"
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(content.encode("utf-16"))))
    flags = ["--columns", "release_year=merket i,released=Ute", "--decimal", "comma"]
    piped = cli("fit", "rates", "-", *flags, *options)
    assert (piped.code, piped.out) == (0, clean.out)


def test_the_bundled_workbook_is_what_its_script_draws():
    for sheet, drawn in walleye_example.sheets().items():
        bundled = jt.example(f"walleye#{sheet}")
        assert bundled.astype(str).to_dict("list") == drawn.astype(str).to_dict("list")
        assert bundled.attrs["source"] == f"example:walleye#{sheet} (simulated data)"
    with pytest.raises(jt.InputError, match="Name its sheet"):
        jt.example("walleye")


def test_the_example_command_saves_a_workbook_and_replaces_no_work(cli, tmp_path):
    assert "walleye (workbook)" in cli("example").out
    assert "Add --out walleye.xlsx" in cli("example", "walleye").err
    file = tmp_path / "walleye.xlsx"
    assert [cli("example", "walleye", "--out", file).code for _ in range(2)] == [0, 0]
    assert len(jt.read(file, sheet="Releases")) == 4000
    file.write_text("my own numbers")
    assert cli("example", "walleye", "--out", file).code == 2
    assert file.read_text() == "my own numbers"


def test_the_integer_na_that_reticulate_sends_is_a_blank():
    trout = jt.example("lake-trout-3-years")
    sent = trout.fillna(-(2**31)).astype("int32")
    pd.testing.assert_frame_equal(jt.read(sent), trout, check_dtype=False)
    assert sent["1960"].min() == -(2**31)
