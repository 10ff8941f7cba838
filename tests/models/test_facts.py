"""What models state about their releases, as a study's costs use it."""

import pandas as pd
import pytest

import jaxtag as jt

RETURNS = pd.DataFrame(
    {
        "release_year": [1, 1, 2, 2],
        "fate": ["harvested", "released"] * 2,
        "released": [100, 100, 200, 200],
        "1": [0, 0, None, None],
        "2": 0,
    }
)


class Unstated(jt.Rates):
    release_columns = None


@pytest.mark.parametrize(
    ("kind", "table"),
    [
        (jt.Rates, RETURNS),
        # In a stock-size table, this column means that releases repeat by pulse.
        (jt.Rates, RETURNS.assign(release_time=0.5)),
        (Unstated, RETURNS),
    ],
)
def test_a_release_that_fills_several_rows_counts_once(kind, table):
    study = jt.Study(
        model=kind(F="constant", M=0.2, reporting=0.5),
        design={"table": table},
        truth={"F": 0.3, "FA": 0.1},
    )
    assert jt.design(study).scenarios["tags"].tolist() == [300]
