"""A spelling has the right value, or is asked about. None is guessed."""

import io

import numpy as np
import pandas as pd
import pytest

import jaxtag as jt
from jaxtag.models.recoveries.schema import SCHEMA as RECOVERIES
from jaxtag.models.reporting.schema import SCHEMA as REWARDS
from jaxtag.models.single_release.schema import SCHEMA as SINGLE
from jaxtag.tables.checking import check
from jaxtag.tables.writing import to_csv
from tests.tables.saving import checked, text, workbook

TROUT = "1960,1048,72,44,8\n1961,844,,74,30\n1962,989,,,54\n"
HEADER = "release_year,released,1960,1961,1962\n"


def column(kind, cells, separator=",", **options):
    rows = [["id", "value"], *([f"fish {n}", cell] for n, cell in enumerate(cells))]
    return checked(text(rows, separator), jt.Schema([jt.Column("value", kind)]), **options)["value"]


@pytest.mark.parametrize(
    ("kind", "separator", "cells", "values"),
    [
        ("count", ",", ["1,048", "1,000", "72.0", "06", "1e3"], [1048, 1000, 72, 6, 1000]),
        ("count", ",", ["72.000"], [72]),
        ("count", ";", ["1.048", "1 048", "1'048"], [1048] * 3),
        ("count", ";", ["1.000", "72,0"], [1000, 72]),
        ("count", "\t", ["1,048"], [1048]),
        ("number", ",", ["1.125"], [1.125]),
        ("number", ",", ["924,860", "1,023,550"], [924860, 1023550]),
        ("number", ",", ["1,125", "0,5"], [1.125, 0.5]),
        ("number", ";", ["1,125"], [1.125]),
        ("number", ";", ["1.125", "0.5"], [1.125, 0.5]),
        ("number", ";", ["1.125", "1.234,5", "\u22122,5"], [1125, 1234.5, -2.5]),
    ],
)
def test_numbers(kind, separator, cells, values):
    assert column(kind, cells, separator).tolist() == values


@pytest.mark.parametrize(
    ("kind", "separator", "cell", "point", "comma"),
    [
        ("number", ",", "1,125", 1125, 1.125),
        ("number", ";", "924.860", 924.86, 924860),
        ("number", "\t", "1,125", 1125, 1.125),
        ("count", ";", "1.000", 1, 1000),
        ("count", ";", "72,000", 72000, 72),
        ("count", "\t", "72.000", 72, 72000),
    ],
)
def test_a_number_with_two_readings_is_asked_about(kind, separator, cell, point, comma):
    with pytest.raises(jt.InputError, match=rf"row 2, column 'value': '{cell}'.*--decimal"):
        column(kind, [cell], separator)
    assert column(kind, [cell], separator, decimal="point") == [point]
    assert column(kind, [cell], separator, decimal="comma") == [comma]


@pytest.mark.parametrize(
    "cell", ["72\u00b9", "1_000", "12,34,5", "inf", "1e999", "5%", "0x10", "7 2"]
)
def test_near_numbers_are_refused(cell):
    with pytest.raises(jt.InputError, match="is not a number"):
        column("number", [cell])


def test_a_true_number_in_a_workbook_is_not_reread_by_its_neighbours():
    book = workbook(Data=[["id", "value"], ["a", 1.125], ["b", "0,5"]])
    assert checked(book, jt.Schema([jt.Column("value")]))["value"].tolist() == [1.125, 0.5]


@pytest.mark.parametrize(
    "cell",
    [
        "1997-04-22", "1997/4/22", "19970422", "22/04/1997", "4/22/1997", "22.04.1997",
        "22 Apr 1997", "April 22, 1997", "22nd April 1997", "22-Apr-97", "22APR1997", "35542",
        "35542.75", "22 avr. 1997", "22. april 1997", "1997-04-22T23:30:00-03:30",
        "4/22/1997 11:30 PM", "97-04-22",
    ],
)  # fmt: skip
def test_dates(cell):
    assert column("date", [cell]) == [np.datetime64("1997-04-22")]


@pytest.mark.parametrize(
    "cell",
    ["1997-02-29", "1997-13-01", "31/04/1997", "1997", "1997-04", "0997-04-22", "1 jui 1997"],
)
def test_impossible_dates(cell):
    with pytest.raises(jt.InputError, match=rf"row 2, column 'value': '{cell}' is not a possible"):
        column("date", [cell])


def test_day_and_month_are_proved_or_asked_for():
    with pytest.raises(jt.InputError, match=r"row 3.*1997-03-04 or 1997-04-03.*--dates dmy"):
        column("date", ["05/05/1997", "03/04/1997"])
    assert str(column("date", ["03/04/1997"], dates="dmy")[0]) == "1997-04-03"
    assert str(column("date", ["03/04/1997"], dates="mdy")[0]) == "1997-03-04"
    assert str(column("date", ["03/04/05"], dates="ymd")[0]) == "2003-04-05"
    assert str(column("date", ["03/04/1997", "13/04/1997"])[0]) == "1997-04-03"
    with pytest.raises(jt.InputError, match=r"row 4.*'04/15/1997' is not a possible date"):
        column("date", ["13/04/1997", "14/04/1997", "04/15/1997"])
    with pytest.raises(jt.InputError, match="swapped by a spreadsheet"):
        column("date", ["1997-03-04", "13/04/1997"])


def test_identifiers_and_labels_stay_text():
    content = "Tag No,site,experiment,note\n007,01,1.10,=1+1\n12E3,1,1.1,[red]\n"
    frame = jt.read(io.StringIO(content))
    assert frame.to_numpy().tolist() == [
        ["007", "01", "1.10", "=1+1"],
        ["12E3", "1", "1.1", "[red]"],
    ]
    assert "'=1+1" in to_csv(frame)
    assert jt.read(io.StringIO(to_csv(frame))).equals(frame)


def test_accents_are_one_label_however_they_are_stored():
    content = "group,release_year,released,1\nÎle,1,5,1\nI\u0302le,1,5,1\n"
    with pytest.raises(jt.InputError, match="repeats the cohort of row 2"):
        checked(content, RECOVERIES)


def test_encodings():
    content = "group,release_year,released,1\nЛиж,1,5,1\n".encode("cp1251")
    assert checked(content, RECOVERIES, encoding="cp1251")["group"] == ["Лиж"]
    assert "--encoding" in checked(content, RECOVERIES).notes[0]
    with pytest.raises(jt.InputError, match="row 3 is not UTF-8, though"):
        checked("a,b\né,1\n".encode() + "é,2\n".encode("cp1252"), RECOVERIES)


@pytest.mark.parametrize(
    "above",
    [
        "Lake trout, Cayuga Lake, New York, USA, all ages\n",
        "Exported,2024-01-31\nRows,3\n\n",
        "Release,Release,Returns,Returns,Returns\n",
        "# a comment\n",
    ],
)
def test_titles(above):
    table = checked(above + HEADER + TROUT, RECOVERIES)
    assert table["released"].tolist() == [1048, 844, 989]
    assert table.lines[0] == above.count("\n") + 2


@pytest.mark.parametrize(
    "header",
    [
        "Year,Tagged,X1960,X1961,X1962\n",
        "ReleaseYear,N,1960/61,1961/62,1962/63\n",
        "release.year,Released (n),1960.0,1961*,Year 1962\n",
        "Year tagged,Number tagged,Returns,,\n,,1960,1961,1962\n",
    ],
)
def test_headers(header):
    table = checked(header + TROUT, RECOVERIES)
    assert list(table.to_frame()) == HEADER.strip().split(",")


@pytest.mark.parametrize("label", ["Total", "TOTALS:", "Total 1960-62", "All", "", "Yhteensä"])
def test_totals_rows(label):
    table = checked(f"{HEADER}{TROUT}{label},2881,72,118,92\n", RECOVERIES)
    assert (len(table), table.notes) == (3, ("data.csv: left out the totals in row 5.",))


def test_totals_under_a_column_of_labels():
    def experiments(last):
        header = "experiment,Ms,Rs,Mh,Rh\n"
        return checked(f"{header}a,10,1,5,1\nb,20,2,6,2\n{last}\n", REWARDS)

    assert len(experiments("Pooled,30,3,11,3")) == len(experiments("Total,31,4,12,4")) == 2
    assert len(experiments("Somme,15,1,4,1")) == 3
    assert len(experiments("Total Bay,15,1,4,1")) == len(experiments("All Saints,9,1,4,1")) == 3
    assert "is the sum of the rows above it, and is kept" in experiments("c,30,3,11,3").notes[0]


def test_a_remark_that_says_total_is_no_total():
    content = "tag,length,remark\n1,50,\n2,,total length unknown\n3,61,Total\n4,70,\n"
    assert len(jt.read(io.StringIO(content))) == 4


@pytest.mark.parametrize(
    ("headers", "cells", "note"),
    [
        ("sheding", ["0.1"] * 3, "'sheding' is not read as 'shedding'"),
        ("shedding (per month)", ["0.1"] * 3, "is not read as 'shedding'"),
        ("y3", ["1"] * 3, "no column for y2: unobserved"),
        ("y2", ["1", "-", "1"], "dashes are read as blanks, not as 0"),
        ("depth", ["10", "ca. 20", "30"], "'ca. 20' is not a number"),
        ("depth", ["(10)", "(20)", "(30)"], "'(10)' is not a number"),
        ("depth", ['"1,125"'] * 3, "--decimal"),
        ("tag", ["disc", "Disc", "disc"], "'disc' and 'Disc' are read as different labels"),
    ],
)
def test_what_might_be_a_slip_is_noted(headers, cells, note):
    rows = "".join(f"{n},1997-04-22,100,5,3,{cell}\n" for n, cell in enumerate(cells))
    (noted,) = checked(f"experiment,date,released,y0,y1,{headers}\n{rows}", SINGLE).notes
    assert note in noted


def test_sheets(tmp_path):
    rows = [line.split(",") for line in (HEADER + TROUT).splitlines()]
    (path := tmp_path / "book.xlsx").write_bytes(workbook(All=rows, Early=rows[:3]))
    with pytest.raises(jt.InputError, match=r"'All', 'Early'.*xlsx#All"):
        jt.read(path)
    for frame in jt.read(path, sheet="early"), jt.read(path, sheet=2), jt.read(f"{path}#Early"):
        assert frame["released"].tolist() == [1048, 844]
    with pytest.raises(jt.InputError, match="Did you mean 'Early'"):
        jt.read(path, sheet="Earl")


def test_mapped_headers_win_over_the_usual_ones():
    frame = pd.DataFrame({"release_year": [1], "released": ["yes"], "Ute": [9], "1": [2]})
    assert check(jt.read(frame, columns={"released": "ute"}), RECOVERIES)["released"] == [9]
    with pytest.raises(jt.InputError, match="other way round: n=Ute"):
        jt.read(frame, columns={"Ute": "n"})
