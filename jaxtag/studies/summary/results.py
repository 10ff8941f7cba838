"""What a summary reads from a study's result, which imports its summary in turn."""

from collections.abc import Sequence
from typing import Protocol

import pandas as pd

from jaxtag.studies.analyse.plan import Plan
from jaxtag.studies.search.confirmation import Found
from jaxtag.studies.study import Study


class Studied(Protocol):
    """A `Simulation` or a `Design`."""

    _plans: Sequence[Plan]

    @property
    def study(self) -> Study: ...
    @property
    def scenarios(self) -> pd.DataFrame: ...
    def warnings(self) -> list[str]: ...


class Simulated(Studied, Protocol):
    @property
    def measures(self) -> pd.DataFrame: ...
    @property
    def outcomes(self) -> pd.DataFrame: ...
    def _count(self) -> str: ...


class Designed(Studied, Protocol):
    _found: Sequence[Found]

    @property
    def approximation(self) -> pd.DataFrame: ...
    @property
    def simulation(self) -> Simulated: ...
    @property
    def answer(self) -> str: ...
    @property
    def best(self) -> pd.DataFrame: ...
    @property
    def marginal(self) -> pd.DataFrame: ...
