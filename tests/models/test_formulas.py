"""Bands in formulas."""

import pytest
from numpy.testing import assert_allclose

import jaxtag as jt
from tests.models.oracles import values

TROUT = jt.example("lake-trout")


def test_blocks_in_a_formula_are_those_of_the_blocks_structure():
    formula, plain = (
        values(jt.fit(jt.Rates(F=F, reporting=0.18), TROUT, intervals="wald"), "F")
        for F in ("~ blocks(year, 1963, 1966)", "blocks:1960,1963,1966")
    )
    assert len(set(formula)) == 3
    assert_allclose(formula, plain)


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("~ blocks(year, 1966, 1963)", "rising order"),
        ("~ blocks(year, 1975)", "at 1975, outside the data's 1960 to 1969"),
        ("~ blocks(newly_tagged, 1)", "not numbers"),
        ("~ blocks(year)", "cannot be read"),
    ],
)
def test_blocks_that_make_no_sense_are_refused(formula, message):
    with pytest.raises(jt.InputError, match=message):
        jt.fit(jt.Rates(F=formula, reporting=0.18), TROUT)
