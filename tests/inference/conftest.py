"""Fits that the tests share, because each new structure costs a compilation."""

import pytest

import jaxtag as jt


@pytest.fixture(scope="session")
def trout():
    return jt.example("lake-trout-3-years")


@pytest.fixture(scope="session")
def fit_trout(trout):
    """Fit F by year and one M, at a reporting rate of 0.18 unless `model` says otherwise."""

    def fit(table=trout, model=None, **settings):
        return jt.fit(jt.Rates(**{"reporting": 0.18} | (model or {})), table, **settings)

    return fit


@pytest.fixture(scope="session")
def fit(fit_trout):
    return fit_trout()
