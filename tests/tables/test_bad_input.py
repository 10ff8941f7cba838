"""Bad input gets our own error, which names the file, the line, the column and the value."""

import contextlib
import random

import pytest

import jaxtag as jt
from jaxtag.models.recoveries.schema import SCHEMA as RECOVERIES
from jaxtag.tables import sources
from jaxtag.tables.examples import locate
from jaxtag.tables.writing import protect_inputs, write_atomically
from tests.tables.saving import WAYS, checked, repacked, rows_of, text, workbook
from tests.tables.test_mark import HISTORIES, MATRIX, RMARK

HEADER = "release_year,released,1960,1961\n"
LONG = "release_year,released,year,returns\n"


def errors(content, **options):
    with pytest.raises(jt.InputError) as caught:
        checked(content, RECOVERIES, **options)
    return caught.value.problems


def test_all_errors_come_at_once_with_the_files_own_lines_and_headers():
    content = (
        "Trout\n\nYear,Tagged,X1960,X1961,note\n"
        '1958,10,8,7,"two\nlines"\n\n'
        "1959,-5,2.5,many,\n1961,50,3,-1,\n1960,20,1,1,\n1960,20,1,1,\n"
    )
    assert errors(content) == [
        "data.csv, row 4, column 'Tagged': '10' is fewer than the cohort's 15 returns.",
        "data.csv, row 7, column 'Tagged': '-5' is negative.",
        "data.csv, row 7, column 'X1960': '2.5' is not a whole number.",
        "data.csv, row 7, column 'X1961': 'many' is not a number.",
        "data.csv, row 8, column 'X1961': '-1' is negative.",
        "data.csv, row 8, column 'X1960': '3' is a return before the release in 1961.",
        "data.csv, row 10, column 'Year': '1960' repeats the cohort of row 9.",
    ]


def test_a_missing_column_does_not_hide_bad_cells():
    missing, cell = errors("release_year,relased,1960\n1960,5,-2\n")
    assert "no column 'released'. Did you mean 'relased'?" in missing
    assert "row 2, column '1960': '-2' is negative" in cell


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"", "is empty"),
        (b" \r\n,,\n", "is empty"),
        (HEADER, "has no rows"),
        (b"\x89PNG\r\n\x1a\n\0\0\0\rIHDR", "binary file"),
        (HEADER + "1960,5,1,\x1b[31m1\n", "row 2 holds the control code"),
        (b"PK\x03\x04 cut short", "not a workbook that can be read"),
        (b"PAR1 cut short", "damaged Parquet"),
        ("1960,10,1,1\n1961,10,,1\n", "has no header"),
        ("1960,10,1,1\n" + HEADER + "1961,10,,1\n", "row 1: numbers stand above the header"),
        (HEADER + "1960,1,048,7,4\n1961,9,,1\n", "row 2 has 5 cells, and the header 4"),
        (HEADER + "1960,1,048,7,4\n", "row 2 has 5 cells, and the header 4"),
        (HEADER + "1960,90,7,4\n1961,9\n", "row 3 has 2 cells, and the header 4"),
        (HEADER + '1960,"90,7,4\n1961,"9,,1\n', "row 2: a cell .* opens a quotation mark"),
        ("release_year,released,1960,,1962\n1960,9,1,2,3\n", "row 2, column 4: '2' has no header"),
        ("release_year,released,1960,1960\n1960,9,1,2\n", "'1960' stands twice"),
        ("release_year,released,1960,X1960\n1960,9,1,2\n", "are for the same year"),
        ("release_year,released,1960,196l\n1960,9,1,2\n", "'196l' is nearly that of a year"),
        ("release_year,tagged,marked,1960\n1960,9,8,2\n", "could each be 'released'"),
        ("release_year,sex,released,1\n1,f,5,1\n1,Total,5,1\n", "row 3.* marks a row of totals"),
        (HEADER + "1960," + "x" * 200_000 + ",1,1\n", "row 2, column 'released': 'xxx"),
        (HEADER + "1960,1e30,1,1\n", "past the limit"),
        (HEADER + "1960,,1,1\n", "column 'released': a blank is not allowed"),
        ("group," + HEADER + "NA,1960,9,1,1\n", "'NA' marks a missing value"),
        (LONG + "1960,9,1960,1\n1960,9,1960,2\n", "row 3.* repeats the cohort and year of row 2"),
        (LONG + "1960,9,1960,1\n1960,8,1961,2\n", "row 3, column 'released': '8' differs"),
        (
            LONG + "1960,9,1960,1\n1961,9,1960,2\n",
            "row 3, column 'year': '1960' is a return before",
        ),
        (LONG + "1959,9,1959,1\n1960,9,1960,5\n1960,9,1961,5\n", "row 3.* cohort's 10 returns"),
        (LONG + "1960,9,1960,1\n1960,9,1962,0\n", "no row for the cohort of row 2 in 1961"),
        ("a," * 3000 + "\n" + "1," * 3000, "The limits are 2,000 columns"),
    ],
    ids=lambda value: repr(value)[:30],
)
def test_the_cause_is_named(content, message):
    with pytest.raises(jt.InputError, match=rf"^data\.csv.*{message}"):
        checked(content, RECOVERIES)


@pytest.mark.parametrize("cell", ["#DIV/0!", "=1+1"])
def test_a_workbooks_error_or_unsaved_formula_is_not_a_blank(cell):
    book = workbook(Data=[HEADER.strip().split(","), [1960, 90, 7, cell]])
    assert errors(book) == [f"data.csv, row 2, column '1961': '{cell}' is not a number."]


def test_a_stray_far_cell_is_refused_before_the_sheet_is_laid_out():
    book = workbook(Data=[HEADER.split(","), *[[]] * 200_000, [""] * 700 + [1]])
    assert "The limits are" in errors(book)[0]


def test_a_workbook_without_a_worksheet():
    book = repacked(workbook(Data=[HEADER.split(",")]), rb"<sheet [^>]*>", b"")
    assert "has no worksheet" in errors(book)[0]


def test_a_file_past_the_limit(tmp_path):
    with (path := tmp_path / "huge.csv").open("wb") as file:
        file.truncate(sources.MAX_BYTES + 1)
    with pytest.raises(jt.InputError, match="over the limit of 500 MB"):
        jt.read(path)


@pytest.mark.parametrize(
    "options",
    [{"dates": "dym"}, {"decimal": ";"}, {"sheet": 1}, {"groups": 2}, {"first_year": 1960},
     {"encoding": "klingon"}, {"encoding": "hex"}, {"columns": ["released"]}],
)  # fmt: skip
def test_options_that_are_wrong_or_do_not_apply(options):
    assert next(iter(options)) in errors(HEADER + "1960,9,1,1\n", **options)[0]


@pytest.mark.parametrize(
    ("name", "cell", "message"),
    [
        ("released", "-398", "row 2, column 'released': '-398' is negative"),
        ("y1", "1.5", "row 2, column 'y1': '1.5' is not a whole number"),
        ("y1", "999", "row 2, column 'released': '398' is fewer than the row's"),
        ("date", "1954-02-30", "row 2, column 'date': '1954-02-30' is not a possible date"),
    ],
)
def test_the_command_line_exits_2(cli, tmp_path, name, cell, message):
    rows = rows_of(locate("cod"))
    rows[1][rows[0].index(name)] = cell
    (path := tmp_path / "cod.csv").write_text(text(rows))
    code, out, err = cli("fit", "single-release", path)
    assert (code, out, err.count("\n")) == (2, "", 1)
    assert f"{path}, {message}" in err


def test_one_bad_column_is_one_message_and_twenty_messages_are_shown(cli, tmp_path):
    (path := tmp_path / "bad.csv").write_text(
        HEADER + "".join(f"{1930 + n},[bold]{'xy'[n > 20]},0,0\n" for n in range(25))
    )
    code, _, err = cli("fit", "brownie", path)
    assert (code, err.count("\n")) == (2, 1)
    assert "25 such cells, in rows 2, 3, 4, 5, 6 and 20 more: '[bold]x' (21), '[bold]y' (4)" in err
    years = ",".join(str(1960 + n) for n in range(25))
    path.write_text(f"release_year,released,{years}\n1960,9" + ",-2" * 25)
    code, _, err = cli("fit", "brownie", path)
    assert (code, err.count("'-2' is negative")) == (2, 20)
    assert err.endswith("... and 5 more\n")
    for missing in (tmp_path, tmp_path / "absent.csv"):
        code, _, err = cli("fit", "brownie", missing)
        assert (code, err.startswith(f"jaxtag: {missing} cannot be read")) == (2, True)


def test_outputs_never_replace_an_input_or_leave_half_a_file(tmp_path, monkeypatch):
    (path := tmp_path / "book.xlsx").write_text("old")
    with pytest.raises(jt.InputError, match="would be overwritten"):
        protect_inputs([tmp_path / "." / "book.xlsx"], [f"{path}#Sheet1"])

    def full_disk(descriptor):
        raise OSError("No space left")

    monkeypatch.setattr("os.fsync", full_disk)
    with pytest.raises(OSError, match="No space"):
        write_atomically(path, "new")
    assert [(each.name, each.read_text()) for each in tmp_path.iterdir()] == [("book.xlsx", "old")]


PIECES = [
    *(bytes([byte]) for byte in b"\0\t\n\r \"',-.0159;=e|\xff"),
    *b"NA Total -1 /* */ 1e308 99999999999999999999 inf ch freq year \xef\xbb\xbf \xc2\xb2".split(),
    b"\xd9\xa3",
    b"recovery matrix group=1;",
]


def mutated(content, rng):
    for _ in range(rng.randint(1, 4)):
        start = rng.randrange(len(content) + 1)
        end = start + rng.choice([0, 0, 1, 1, 2, 8, 40, 4000])
        copy = content[rng.randrange(len(content) + 1) :][: rng.choice([3, 30])]
        content = content[:start] + rng.choice([b"", copy, *rng.sample(PIECES, 4)]) + content[end:]
    return content


def mutate_and_read(rounds):
    trout, cod = rows_of(locate("lake-trout-3-years")), rows_of(locate("cod"))[:4]
    ways = ("untidy", "totals", "write.csv2", "write.table", "utf-16", "thousands commas", "xlsx")
    samples = [(WAYS[way](trout), jt.Brownie()) for way in ways]
    samples += [(WAYS[way](cod), jt.SingleRelease()) for way in ("day first", "month names")]
    long = LONG + "1960,90,1960,5\n1960,90,1961,3\n1961,80,1961,4\n"
    samples += [(content, jt.Brownie()) for content in (long, MATRIX, HISTORIES, RMARK)]
    rng, accepted = random.Random(0), 0
    for content, model in samples * rounds:
        content = mutated(content.encode() if isinstance(content, str) else content, rng)
        with contextlib.suppress(jt.InputError):
            table = checked(content, model.schema)
            assert not (table.wide() < 0).any()
            assert not (table.wide() > table["released"][:, None]).any()
            accepted += 1
    assert 0 < accepted < len(samples) * rounds


def test_mutated_files_give_a_table_or_our_error():
    mutate_and_read(50)


@pytest.mark.slow
def test_many_mutated_files_give_a_table_or_our_error():
    mutate_and_read(1500)
