import pandas as pd
import pytest

import jaxtag as jt

MODEL = jt.Rates(reporting=0.18)


@pytest.fixture(scope="session")
def trout():
    return jt.fit(MODEL, jt.example("lake-trout-3-years"))


@pytest.fixture(scope="session")
def constant():
    return jt.fit(jt.Rates(F="constant", reporting=0.18), jt.example("lake-trout-3-years"))


@pytest.fixture(scope="session")
def cod():
    return jt.fit(jt.SingleRelease(), jt.example("cod"), vary={"M": [0.2, 0.5]})


@pytest.fixture(scope="session")
def awkward_labels():
    return ["$\\frac{a$", "<script>alert(1)</script>", "../../empty"]


@pytest.fixture(scope="session")
def stocks(awkward_labels):
    """Three stocks with awkward names, the last of which has no returns."""
    table = jt.example("lake-trout-3-years")
    empty = table.assign(**{year: table[year] * 0 for year in ("1960", "1961", "1962")})
    parts = zip((table, table, empty), awkward_labels, strict=True)
    joined = pd.concat([part.assign(stock=name) for part, name in parts], ignore_index=True)
    return jt.fit(MODEL, joined, by="stock")


@pytest.fixture(scope="session")
def settings():
    return {
        "model": MODEL,
        "design": {"released": [1048, 844, 989]},
        "truth": {"F": 0.5, "M": 0.16},
        "costs": {"tag": 5},
        "tests": {"low_M": {"parameter": "M", "null": 0.05}},
        "replicates": 100,
        "seed": 7,
    }


@pytest.fixture(scope="session")
def simulation(settings):
    study = jt.Study(**settings, vary={"design.released": [300, 2000, 6000]})
    return jt.simulate(study, estimates=True)
