"""Starting values are gathered alike for few parameters and for many."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from jaxtag.engine.backend.compiler import precise
from jaxtag.engine.layout import GATHER_FROM, _average


@pytest.mark.parametrize("size", [5, GATHER_FROM])
def test_each_level_gets_the_mean_of_its_finite_values(size):
    stream = np.random.default_rng(1)
    index, values = stream.integers(-1, size, size), stream.normal(size=(2, size))
    values[0, ::3] = np.nan
    wanted = pd.Series(values.ravel()).groupby(np.tile(index, 2)).mean().reindex(range(size))
    with precise():
        assert_allclose(_average(values, index, size), wanted)
