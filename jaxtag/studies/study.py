"""What a study is, and how it is read from a file."""

from __future__ import annotations

import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, fields, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

from jaxtag.errors import InputError, suggest
from jaxtag.models.options import parse_all
from jaxtag.studies.spec.scenarios import Scenario, expand
from jaxtag.studies.spec.settings import PARSERS, REPLICATES, copied
from jaxtag.studies.spec.study_file import read_study

if TYPE_CHECKING:
    import pandas as pd

    from jaxtag.inference.fit import Fit
    from jaxtag.models.base import Model

PathLike = str | os.PathLike[str]


@dataclass(frozen=True, kw_only=True, eq=False)
class Study:
    """A design, a truth, and the models to fit to data drawn from them.

    Each argument is the key or the table of the same name in a study file.

    Parameters
    ----------
    model : Model or dict
        The model to fit. As a dict it holds `kind` and the model's options.
    models : dict, optional
        Several models to fit to the same draws, by name. Each is a model, or changes to `model`.
    design : dict, DataFrame or path
        The model's design numbers, such as ``released``, or a ``table`` with an optional
        ``scale``. The returns in a table ``observed`` are held fixed.
    truth : dict, Fit or Model
        The true value of each estimated parameter, and any option in which the truth differs
        from `model`. It may also hold ``dispersion``, ``fit`` and ``kind``, and beside a fit
        ``future``, ``future_sd`` and ``uncertainty``.
    vary : dict, optional
        Settings to cross, as in ``{"design.released": [500, 1000]}``.
    scenarios : list of dict, optional
        Each has a ``name`` and the settings that it changes.
    parameters : list of str, or "all", optional
        What to measure. By default, the estimated parameters.
    derive : dict, optional
        Further values to measure, as in `fit`.
    tests : dict, optional
        Tests by name, each a dict of ``parameter``, ``null``, ``method``, ``side`` and ``alpha``.
    intervals : {"auto", "wald", "profile", "bootstrap", "none"}
    bootstrap_replicates : int
        The resamples behind each bootstrap interval.
    level, c_hat, by
        As in `fit`.
    quantiles : list of float
        The quantiles to report beside the median.
    seed, replicates : int
    costs, search : dict, optional
        Prices, and what `design` should look for.
    """

    model: Model | Mapping[str, Any] | None = None
    models: Mapping[str, Any] | None = None
    design: Mapping[str, Any] | pd.DataFrame | str | os.PathLike[str] | None = None
    truth: Mapping[str, Any] | Fit | Model | None = None
    vary: Mapping[str, Sequence[Any]] | None = None
    scenarios: Sequence[Mapping[str, Any]] | None = None
    parameters: Sequence[str] | str | None = None
    derive: Mapping[str, Any] | None = None
    tests: Mapping[str, Mapping[str, Any]] | None = None
    intervals: str = "auto"
    level: float = 0.95
    c_hat: float | str | None = None
    by: str | Sequence[str] | None = None
    quantiles: Sequence[float] = (0.025, 0.975)
    seed: int = 0
    replicates: int = 1000
    costs: Mapping[str, float] | None = None
    search: Mapping[str, Any] | None = None
    bootstrap_replicates: int = 1000
    _file: Path | None = field(default=None, repr=False)
    # Set for a folder begun by 1.0.0, which goes on with the tests and the design it had.
    _first_release: bool = field(default=False, repr=False)

    def __post_init__(self) -> None:
        given = {name: (parse, copied(getattr(self, name))) for name, parse in PARSERS.items()}
        for name, value in parse_all(given | {"replicates": (REPLICATES, self.replicates)}).items():
            object.__setattr__(self, name, value)
        if not (self.model or self.models):
            raise InputError('A study needs a model to fit: add [model], as in kind = "rates".')
        resamples = any(scenario["intervals"] == "bootstrap" for scenario in self._expand())
        if self.bootstrap_replicates != 1000 and not resamples:
            raise InputError('bootstrap_replicates would not be used: set intervals = "bootstrap".')

    @classmethod
    def load(cls, file: str | os.PathLike[str]) -> Study:
        """Read a study file, or ``example:NAME``. Paths in a file start from its own folder."""
        path, settings = read_study(file)
        known = [entry.name for entry in fields(cls) if not entry.name.startswith("_")]
        if unknown := [name for name in settings if name not in known]:
            raise InputError(
                f"{path}: a study has no key {name!r}. {suggest(name, known)}" for name in unknown
            )
        return cls(**settings, _file=path.absolute())

    def _expand(self) -> list[Scenario]:
        base = {name: getattr(self, name) for name in PARSERS if name not in ("vary", "scenarios")}
        base["_first_release"] = self._first_release
        folder = None if self._file is None else self._file.parent
        return expand(base, self.vary or {}, self.scenarios or (), folder)

    def _inputs(self) -> list[str]:
        """Every file that the study may read."""
        files = {file for scenario in self._expand() for file in scenario.files()}
        return [*files, str(self._file)] if self._file else [*files]

    def _is_as_saved(self) -> bool:
        """Whether its file still gives this study, but for the replicates and the seed."""
        try:
            saved = self._file and Study.load(self._file)
        except InputError:
            return False
        names = (name for name in PARSERS if name != "seed")
        return bool(saved) and all(repr(getattr(saved, n)) == repr(getattr(self, n)) for n in names)

    def table(
        self, replicate: int, *, scenario: int | str | None = None, option: str = ""
    ) -> pd.DataFrame:
        """The data of one replicate, counted from 1, as an ordinary table.

        `option` names a second table of the model, to get that one's replicate.
        """
        from jaxtag.studies.replay import replicate_table

        return replicate_table(self._expand(), scenario, replicate, option)

    def replay(
        self,
        replicate: int,
        *,
        scenario: int | str | None = None,
        model: str | None = None,
        folder: PathLike | None = None,
    ) -> Fit:
        """The ordinary fit of one replicate. `model` chooses among `models`.

        With the `folder` of a run, a replicate that NumPy would now draw differently is refused.
        """
        from jaxtag.studies.replay import replicate_fit

        return replicate_fit(self._expand(), scenario, replicate, model, folder)


def overridden(study: Study | PathLike, replicates: int | None, seed: int | None) -> Study:
    """The study, or the one in a file, with any other replicates and seed."""
    if isinstance(study, str | os.PathLike):
        study = Study.load(study)
    if not isinstance(study, Study):
        raise InputError("The first argument must be a jt.Study, or the path of a study file.")
    if seed is not None and "seed" in study._expand()[0].varied:
        raise InputError("The study varies its seed, so another cannot be given. Change it there.")
    changes: dict[str, Any] = {"replicates": replicates, "seed": seed}
    changes = {name: value for name, value in changes.items() if value is not None}
    return replace(study, **changes) if changes else study
