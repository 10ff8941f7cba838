from dataclasses import replace

import pytest

import jaxtag as jt


@pytest.fixture(scope="session")
def trout():
    """The three-year design with 5% high-reward tags, changed as a test asks."""
    base = replace(jt.Study.load("example:high-reward"), vary=None, replicates=300)

    def changed(**changes):
        merged = {n: getattr(base, n) | changes.pop(n, {}) for n in ("model", "design", "truth")}
        return replace(base, **merged, **changes)

    return changed


@pytest.fixture(scope="session")
def pens():
    """A holding study, whose tagging mortality is a binomial share with a known distribution."""

    def study(held=200, mortality=0.3, **changes):
        settings = {
            "model": {"kind": "holding"},
            "design": {"held": held},
            "truth": {"tagging_mortality": mortality, "retention": 0.8},
        }
        return jt.Study(**settings | changes)

    return study


@pytest.fixture(scope="session")
def pick():
    """The one row of a frame that has these values."""

    def row(frame, **keys):
        for name, value in keys.items():
            frame = frame[(frame[name] == value).fillna(False)]
        assert len(frame) == 1, frame
        return frame.iloc[0]

    return row
