"""The lake trout's returns in the shapes that R, workbooks and textbooks give them."""

import io
import zipfile
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import jaxtag as jt
from jaxtag.models.recoveries.schema import SCHEMA
from jaxtag.tables.checking import check
from tests.tables.saving import checked

CASES = Path(__file__).parent / "cases"
RATES = jt.Rates(reporting=0.18)
CONSTANT = jt.Brownie(S="constant", f="constant")
RELEASED, RETURNS = [1048, 844, 989], [[72, 44, 8], [0, 74, 30], [0, 0, 54]]
HEADER = "release_year,released,1960,1961,1962\n"
ROWS = "1960,1048,72,44,8\n1961,844,,74,30\n1962,989,,,54\n"


def estimate(fit, parameter):
    return fit.estimates.set_index("parameter").loc[parameter, ["estimate", "se"]].tolist()


def assert_trout(table, first=1960):
    assert table["release_year"].tolist() == list(table.series) == [first, first + 1, first + 2]
    assert table["released"].tolist() == RELEASED
    assert np.nan_to_num(table.wide()).tolist() == RETURNS


@pytest.mark.parametrize(
    ("name", "warning"),
    [
        ("all-rows.csv", "left out the totals in rows 8, 9, 10"),
        ("m-array-never-numbered.csv", "'4' is read as never recovered"),
        ("year-unknown.csv", "'Year unknown' seems to count fish (35 in all)"),
        ("never-seen-disagrees.csv", "'never seen' is not used"),
        ("two-row-total.csv", ""),
        ("two-row-split-years.xlsx", ""),
        ("footnote-notes.csv", "below the table"),
        ("group-label.inp", ""),
        ("years-since-release.csv", "years since release"),
        ("transposed.csv", "transposed"),
    ],
)
def test_each_case_gives_the_lake_trouts_answer(name, warning):
    fit = jt.fit(RATES, CASES / name)
    assert estimate(fit, "M") == pytest.approx([0.1575, 0.082], abs=5e-4)
    assert warning in " ".join(fit.warnings()) if warning else fit.warnings() == []


@pytest.mark.parametrize(
    ("name", "S", "f"), [("m-array-from-r.csv", 0.5, 0.2), ("m-array-shifted.csv", 0.446, 0.072)]
)
def test_m_arrays_give_brownies_rates(name, S, f):
    fit = jt.fit(CONSTANT, CASES / name)
    assert [estimate(fit, "S")[0], estimate(fit, "f")[0]] == pytest.approx([S, f], abs=5e-4)


def test_reward_type_is_reward():
    named = jt.read(CASES / "reward-type.csv", columns={"reward": "Reward type"})
    fit = jt.fit(RATES, CASES / "reward-type.csv")
    pd.testing.assert_frame_equal(fit.estimates, jt.fit(RATES, named).estimates)
    assert "Reward type as reward" in fit.summary()
    own = named.rename(columns={"reward": "Reward_type"})
    assert "Reward_type" in jt.Brownie(f="Reward_type").table(own)


@pytest.mark.parametrize("name", ["Colony", "group"])
def test_rmarks_label_has_both_names(name):
    fit = jt.fit(jt.Brownie(S=name, f="constant"), CASES / "rmark-label.txt")
    survival = fit.estimates.query("parameter == 'S'")
    assert survival[name].tolist() == ["North", "South"]
    assert survival["estimate"].tolist() == pytest.approx([0.5, 0.5])
    assert "share their rates" not in " ".join(fit.warnings())


def test_stacked_tables_are_read_once_they_are_named(cli):
    command = ["fit", "rates", CASES / "two-tables.xlsx", "--reporting", "0.18", "--format", "csv"]
    code, _, err = cli(*command)
    assert (code, err.count("\n")) == (2, 1)
    assert "2 stacked tables" in err
    assert "--groups Males,Females" in err
    estimates = pd.read_csv(
        io.StringIO(cli(*command, "--groups", "Males,Females", "--by", "group").out)
    )
    M = estimates.query("parameter == 'M'")
    assert M["group"].tolist() == ["Females", "Males"]
    assert M[["estimate", "se"]].to_numpy() == pytest.approx(
        np.tile([0.1575, 0.082], (2, 1)), abs=5e-4
    )


def test_stacked_fates_and_the_pages_of_a_list():
    content = f"Kept\n{HEADER}{ROWS}\nLet go\n{HEADER}{ROWS}"
    table = checked(content, SCHEMA, groups="harvested,released", columns={"fate": "group"})
    assert table["fate"].tolist() == ["harvested"] * 3 + ["released"] * 3
    pages = jt.read(io.StringIO("tag,date\nA,2001-05-01\ntag,date\nB,2001-05-02\n"))
    assert pages["tag"].to_dict() == {2: "A", 4: "B"}


@pytest.mark.parametrize(
    ("content", "first"),
    [
        ("72,44,8,924\n0,74,30,740\n0,0,54,935\n", 1),
        ("72 44 8 924\n0 74 30 740\n0 0 54 935\n", 1),
        ("1048,72,44,8\n844,,74,30\n989,,,54\n", 1),
        ("1048,72,44,8,924\n844,,74,30,740\n989,,,54,935\n", 1),
        ("72,44,8,924,1048\n0,74,30,740,844\n0,0,54,935,989\n", 1),
        (ROWS, 1960),
        (f"Lake trout\n\n{ROWS}", 1960),
        ('"","V1","V2","V3","V4"\n"1",72,44,8,924\n"2",0,74,30,740\n"3",0,0,54,935\n', 1),
        ('"","1","2","3","4"\n"1",72,44,8,924\n"2",0,74,30,740\n"3",0,0,54,935\n', 1),
        ('"","Y2","Y3","Y4","never"\n"Y1",72,44,8,924\n"Y2",0,74,30,740\n"Y3",0,0,54,935\n', 1),
        (",1960,1961,1962,NA\n1960,72,44,8,924\n1961,0,74,30,740\n1962,0,0,54,935\n", 1960),
        ("1960,1961,1962,Never seen\n72,44,8,924\n,74,30,740\n,,54,935\n", 1960),
        ("year,1,2,3,4\n1960,72,44,8,924\n1961,0,74,30,740\n1962,0,0,54,935\n", 1960),
        ("year,n,1961,1962,1963,Never\n"
         "1960,1048,72,44,8,924\n1961,844,,74,30,740\n1962,989,,,54,935\n", 1960),
        ("year,n,Year 1,Year 2,Year 3\n"
         "1960,1048,72,44,8\n1961,844,74,30,0\n1962,989,54,0,0\n", 1960),
        ("year,n,1,2,3\n1,1048,72,44,8\n2,844,74,30,\n3,989,54,,\n", 1),
        ("Recovery year,1960,1961,1962\nReleased,1048,844,989\n"
         "1960,72,,\n1961,44,74,\n1962,8,30,54\n", 1960),
        (f"Year,Number,Recoveries,,\nreleased,tagged,1960,1961,1962\n{ROWS}", 1960),
        ("year,n,1960,1961,1962*\n1960,1048,72,44,8\n1961,844,,74,30a\n1962,989,,,54a\n"
         "* Part\na,Not final yet\nSource: Smith, 1999\n", 1960),
    ],
    ids=lambda value: repr(value)[:24],
)  # fmt: skip
def test_each_shape_is_the_same_table(content, first):
    table = checked(content, SCHEMA)
    assert_trout(table, first)
    assert_trout(check(table.to_frame(), SCHEMA), first)


def test_matrices_and_two_rows_of_headers_in_python():
    matrix = np.column_stack([RETURNS, [924, 740, 935]])
    assert_trout(check(jt.read(matrix, first_year=1960), SCHEMA))
    assert_trout(check(pd.read_csv(CASES / "two-row-total.csv", header=[0, 1]), SCHEMA))


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("20,10,5,100\n0,20,10,100\n0,0,20,100\n", "numbers released, or those never recovered"),
        ("72,44,8\n0,74,30\n0,0,54\n", "no column 'released'"),
        ("72,44,8\n74,30,9\n54,3,1\n", "has no header"),
        ("1,0,0\n1,1,1\n0,1,0\n", "row 2, history: '111' has live recaptures"),
        ("sex,year,n,1,2,3\nf,1,99,7,,\nf,2,99,4,7,\nf,3,99,1,3,5\n", "seems to be transposed"),
        ("glabel(2)=Young;\n1000 5;\n", "glabel must give each group"),
    ],
)
def test_a_shape_that_cannot_be_read_gets_one_message(content, message):
    with pytest.raises(jt.InputError, match=message) as caught:
        checked(content, SCHEMA)
    assert len(caught.value.problems) == 1


def test_the_last_column_of_a_bare_matrix_can_be_named():
    table = checked("20,10,5,100\n0,20,10,100\n0,0,20,100\n", SCHEMA, columns={"released": "4"})
    assert (table["released"].tolist(), list(table.series)) == ([100] * 3, [1, 2, 3])


@pytest.mark.parametrize(
    ("above", "content"),
    [
        ("", "ring,ringed in,found in\nab,2011,2012\ncd,2011,2011\n"),
        ("Species,cod\n", "Tag ID,Date,Release region\nT1,2001-05-01,north\n"),
        ("", "from,to\nsink,source\nsource,sink\n"),
        ("", "y1,y2,y3\n1,1,1\n0,0,0\n1,0,1\n"),
        ("", "X1,X2,X3\n5,1,2\n3,4,7\n6,2,9\n"),
    ],
)
def test_other_tables_are_read_as_they_stand(above, content):
    assert jt.read(io.StringIO(above + content)).to_csv(index=False) == content


def test_sound_tables_keep_their_shape():
    all_back = checked("year,tagged,1,2,3\n1,2,1,0,1\n2,1,,0,1\n", SCHEMA)
    assert (list(all_back.series), all_back.notes) == ([1, 2, 3], ())
    agreeing = "year,tagged,1,2,never seen,Total\n1,50,4,2,44,6\n2,50,,5,45,5\n"
    assert checked(agreeing, SCHEMA).notes == ()
    assert "'Total' is not used" in checked(agreeing.replace(",6", ",9"), SCHEMA).notes[0]
    unmixed = checked("year,tagged,2,3\n1,50,4,2\n2,50,,5\n", SCHEMA)
    assert list(unmixed.series) == [2, 3]
    assert "shifted" in unmixed.notes[0]


@pytest.mark.parametrize("headers", ["years", "bare", "pairs"])
def test_a_row_of_0_and_1_for_each_animal(headers):
    rows = []
    for year, released in enumerate(RELEASED):
        ends = np.repeat(np.arange(3), RETURNS[year])
        for end in [*ends, *[None] * (released - len(ends))]:
            marks = [2 * year, *([] if end is None else [2 * end + 1])]
            if headers != "pairs":
                marks = [year, *([] if end is None else [end + 1])]
            rows.append([int(place in marks) for place in range(6 if headers == "pairs" else 4)])
    frame = pd.DataFrame(rows)
    if headers == "years":
        frame = frame.rename(columns=lambda place: 1960 + place).assign(ring=range(len(rows)))
    content = frame.to_csv(index=False, header=headers == "years")
    assert_trout(checked(content, SCHEMA), 1960 if headers == "years" else 1)


def test_totals_by_any_name_in_any_model():
    long = (
        pd.read_csv(CASES / "all-rows.csv")
        .replace("All", "Both sexes")
        .rename(columns={"group": "sex"})
    )
    long = long.melt(["sex", "release_year", "released"], var_name="year", value_name="returns")
    assert set(check(long.dropna(), SCHEMA)["sex"]) == {"M", "F"}
    pens = "gear,held,died\nCombined,30,5\ntrap,10,2\nline,20,3\n"
    assert checked(pens, jt.Holding.schema)["gear"].tolist() == ["trap", "line"]
    assert len(checked(pens.replace("30,5", "25,9"), jt.Holding.schema)) == 3
    fates = "fate,year,n,1,2\nkept,1,50,4,2\nreleased,1,50,3,1\nAll,1,50,7,3\nkept,2,60,,5\n"
    assert checked(fates, SCHEMA)["fate"].tolist() == ["harvested", "released", "harvested"]
    mistyped = (CASES / "all-rows.csv").read_text().replace("74,30", "74,31")
    with pytest.raises(jt.InputError, match=r"row 9.*'All' marks a row of totals that is not"):
        checked(mistyped, SCHEMA)


def test_marks_group_labels_name_the_groups():
    content = "glabel(1)=Adult males;\nglabel(2)=Young;\n1000 80 44;\n1100 10 4;\n"
    assert checked(content, SCHEMA)["group"].tolist() == ["Adult males", "Young"]


def ods(rows):
    names = ("office", "table", "text")
    spaces = " ".join(f'xmlns:{n}="urn:oasis:names:tc:opendocument:xmlns:{n}:1.0"' for n in names)

    def cell(value):
        number = 0 if str(value).startswith("#") else value
        kind = '"string"' if isinstance(number, str) else f'"float" office:value="{number}"'
        shown = f"<text:p>{value}</text:p>"
        return f"<table:table-cell office:value-type={kind}>{shown}</table:table-cell>"

    body = "".join(f"<table:table-row>{''.join(map(cell, row))}</table:table-row>" for row in rows)
    with zipfile.ZipFile(stream := io.BytesIO(), "w") as archive:
        archive.writestr("mimetype", "application/vnd.oasis.opendocument.spreadsheet")
        archive.writestr("META-INF/manifest.xml", "<manifest/>")
        archive.writestr(
            "content.xml",
            f"<office:document-content {spaces}><office:body><office:spreadsheet>"
            f'<table:table table:name="Data">{body}</table:table>'
            "</office:spreadsheet></office:body></office:document-content>",
        )
    return stream.getvalue()


def test_error_cells_are_refused_in_xls_and_ods():
    header = ["release_year", "released", 1960, 1961]
    assert checked(ods([header, [1960, 90, 7, 3]]), SCHEMA).wide().tolist() == [[7, 3]]
    for book in (ods([header, [1960, 90, 7, "#DIV/0!"]]), (CASES / "error-cell.xls").read_bytes()):
        with pytest.raises(jt.InputError, match="row 2, column '1961': '#DIV/0!' is not a number"):
            checked(book, SCHEMA)
