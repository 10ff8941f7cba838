"""MARK's matrices and histories, and RMark's table, all give the one recovery table."""

import io

import pandas as pd
import pytest

import jaxtag as jt
from jaxtag.models.recoveries.schema import SCHEMA
from jaxtag.tables.checking import check
from tests.tables.saving import checked, same_table

CLEAN = """group,release_year,released,1,2,3
1,1,100,10,6,1
1,2,80,,7,0
2,1,50,4,0,2
2,2,60,,5,3
"""
MATRIX = """/* Two groups; more years
   than cohorts; */
recovery matrix group=1;
10 06 /* a remark */
   01;
07 00;
100 80;
RECOVERY MATRIX GROUP = 2 ;
4 0 2; 5 3; 50 60;
"""
HISTORIES = """/* first; cohort */ 100000 80 44;
100000 3 0;
110000 10 4;
100100 6 0; 100001 1 2;
001000 73
  52;
001100 7 5;
001001 0 3;
"""
RMARK = """"","ch","freq","Sex","weight"
"1","100000",83,"1f",1.5
"2","110000",10,"1f",2
"3","100100",6,"1f",2
"4","100001",1,"1f",2
"5","001000",73,"1f",3
"6","001100",7,"1f",2
"7","100000",44,"2m",2
"8","110000",4,"2m",2
"9","100001",2,"2m",2
"10","001000",52,"2m",2
"11","001100",5,"2m",2
"12","001001",3,"2m",2
"""


def test_each_form_gives_the_clean_table():
    clean = checked(CLEAN, SCHEMA)
    same_table(checked(MATRIX, SCHEMA), clean)
    same_table(checked(MATRIX.replace("\n", "\r\n").encode("utf-16"), SCHEMA), clean)
    same_table(checked(HISTORIES, SCHEMA, groups=2), clean)
    named = checked(MATRIX, SCHEMA, groups=["1f", "2m"])
    named.columns["Sex"] = named["group"]
    same_table(checked(RMARK, SCHEMA), named)
    same_table(check(pd.read_csv(io.StringIO(RMARK), dtype={"ch": str}), SCHEMA), named)


def test_first_year():
    frame = jt.read(io.StringIO(MATRIX), first_year=1963)
    assert list(frame)[-3:] == ["1963", "1964", "1965"]
    assert frame["release_year"].tolist() == [1963, 1964] * 2


def test_groups_are_not_told_from_covariates_by_guessing():
    with pytest.raises(jt.InputError, match=r"row 1 has 2 numbers.*--groups 2"):
        checked(HISTORIES, SCHEMA)
    one = checked(HISTORIES, SCHEMA, groups=1)
    assert one["released"].tolist() == [100, 80]
    assert "covariate" in one.notes[0]
    assert checked("1100 1 0;\n1000 0 1;\n1001 0 1;\n", SCHEMA)["released"].tolist() == [1, 2]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("1000 5;\n1010 2;\n", "row 2, history: '1010' has two releases. Those are live"),
        ("1000 5;\n1100 -2;\n", "row 2, group 1: '-2' is a negative count"),
        ("1000 5;\n1100 2.5;\n", "row 2, group 1: '2.5' is not a whole number"),
        ("1000 5;\n0110 2;\n", "recovery before its release"),
        ("1000 5;\n1101 2;\n", "two recoveries"),
        ("1000 5;\n0000 2;\n", "has no release"),
        ("1000 5;\n1200 2;\n", "other than 0 and 1"),
        ("100 5;\n", "odd length"),
        ("1000 5;\n1100 1;\n10 2;\n", "row 3, history: '10' has 2 characters"),
        ("1000 5;\n1100 1;\n1001 1\n0010 2;\n", "row 3, history: '1001' has 3 numbers"),
        ("1000 5;\n1100 1\n", "row 2: the last statement does not end"),
        ("1000 5;\n/* 1100 1;\n", "row 2: a comment opens"),
        ("recovery matrix group=1;\n5 2;\n3 1;\n20 20;\n", "row 3 has 2 counts"),
        ("recovery matrix group=1;\n5 2;\n3;\n", "row 3, column 1: '3' is fewer than"),
        ("recovery matrix group=1;\n5 2;\n3;\n6 20;\n", "row 4, column 1: '6' is fewer than the 7"),
        ("recovery matrix group=1;\n5 2\n3;\n20 20;\n", "must end with the numbers released"),
        ("recovery matrix group=1;\n1;\n5;\n" * 2, "row 4: group 1 repeats"),
        ("10" * 201 + " 1;\n", "the limit is 200"),
        ("ch,freq\n1000,5\n1100,1\n10,3\n", "row 4, history: '10' .* leading zeros"),
    ],
    ids=lambda value: value[:30],
)
def test_refusals(content, message):
    with pytest.raises(jt.InputError, match=message):
        checked(content, SCHEMA)


def test_mallards(peer_data):
    folder = peer_data / "mallard"
    clean = jt.read(folder / "recoveries.csv")
    assert "ReleaseAge" in check(folder / "histories-table.inp", SCHEMA)
    histories = jt.read(folder / "histories-table.inp")[list(clean)]
    same_table(check(histories, SCHEMA), check(clean, SCHEMA))
    adults = clean[clean["group"] == "Adult"].drop(columns="group")
    same_table(check(folder / "adults-matrix.inp", SCHEMA), check(adults, SCHEMA))
