"""What a model hands to the engine for one data set. This file does not import JAX."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any, ClassVar, Literal, NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

if TYPE_CHECKING:
    from jaxtag.engine.families import Family

Scale = Literal["log", "logit", "plain"]
Arrays = dict[str, Any]
Keys = Mapping[str, ArrayLike]
Floats = NDArray[np.float64]
Ints = NDArray[np.int64]
Mask = NDArray[np.bool_]
Rows = slice | Sequence[int] | Ints | Mask  # anything that selects data sets

RANGES: dict[str, tuple[float, float]] = {
    "log": (0.0, np.inf),
    "logit": (0.0, 1.0),
    "plain": (-np.inf, np.inf),
}


def unwrapped(thing: Any) -> Any:
    """A model's own equations, from within those that give them another family."""
    while type(thing).__module__.startswith("jaxtag.") and hasattr(thing, "wrapped"):
        thing = thing.wrapped
    return thing


def is_ours(thing: Any) -> bool:
    """Whether the object's class is the package's own, and not a user's."""
    return type(unwrapped(thing)).__module__.startswith("jaxtag.")


@dataclass(frozen=True)
class Equations:
    """A model's mathematics: pure JAX functions of one data set.

    In every method, `p` maps each parameter's name to its value, and `data` holds the problem's
    data and its counts. Only `expected` is required. Fields of a subclass are compiled in, so
    they suit switches, and numbers belong in `data`.
    """

    #: Whether data sets of unequal shape may share a batch. Data are then padded with zeros and
    #: counts with NaN, and every method must stay finite on the padding.
    pads: ClassVar[bool] = False
    #: False promises a single maximum, and saves checking a vague fit from other starts.
    multimodal: ClassVar[bool] = True
    #: The likelihood is concave in the logs of these. A fit that has no others, and no link or
    #: prior, then has a single maximum.
    log_concave: ClassVar[tuple[str, ...]] = ()
    #: Parameters that act by adding to others. The solver steps them by differences, not ratios.
    additive: ClassVar[tuple[str, ...]] = ()
    #: Parameters that skew the likelihood until they are very well determined, as a curve's width
    #: does. Until then, the default intervals of a fit that estimates one are profiles.
    skewing: ClassVar[tuple[str, ...]] = ()
    #: Whether the first axis of each parameter's `index` runs over units, such as experiments,
    #: whose counts and derived values depend on their own entries alone. Random effects then cost
    #: time in proportion to the units.
    separable: ClassVar[bool] = False
    #: The blocks, where a problem has them, whose family is `Measured`. They come last.
    measured: ClassVar[tuple[str, ...]] = ()

    def expected(self, p: Arrays, data: Arrays) -> Mapping[str, Family]:
        """The distribution of each block of counts."""
        raise NotImplementedError

    def derived(self, p: Arrays, data: Arrays) -> Arrays:
        """The values in the problem's `derived`. ``data["levels"]`` has `p` before indexing."""
        return {}

    def start(self, p: Arrays, data: Arrays) -> Arrays:
        """Starting values from the counts, given `p` at its defaults. NaN keeps a default."""
        return {}

    def anchor(self, p: Arrays, data: Arrays) -> Arrays:
        """Masks of the values that stay at their start, to settle an arbitrary scale."""
        return {}

    def summarise(self, p: Arrays, data: Arrays) -> Arrays | None:
        """Sufficient statistics for `fast_loglik`, or None. Use only fixed parameters here."""
        return None

    def fast_loglik(self, p: Arrays, statistics: Arrays) -> Any:
        """The log-likelihood of `expected`, less its factorials, from `summarise`'s result."""
        raise NotImplementedError


class ModelMatrix(NamedTuple):
    """A formula's columns. A parameter's levels are linear in them, on its link scale."""

    names: NDArray[Any]
    matrix: Floats  # level by term
    aliased: Mask  # the terms that are combinations of earlier ones, and so have no coefficient

    @property
    def projection(self) -> Floats:
        """Term by level: it takes the levels' linear predictor to the coefficients."""
        kept = self.matrix[:, ~self.aliased]
        sizes = np.abs(kept).max(axis=0)
        inverse = np.linalg.pinv(kept / sizes)
        # A coefficient must not depend, by rounding, on a level that may be infinite.
        inverse[np.abs(inverse) < 1e-11 * np.abs(inverse).max(axis=1, keepdims=True)] = 0.0
        projection = np.zeros(self.matrix.T.shape)
        projection[~self.aliased] = inverse / sizes[:, None]
        return projection


class RandomTerm(NamedTuple):
    """Normal effects with one standard deviation, which add to a parameter on its link scale."""

    name: str
    labels: tuple[Any, ...]  # one for each effect
    index: Ints | None = None  # type: ignore[assignment]  # each level's effect, for a factor
    loadings: Floats | None = None  # level by effect, for a random walk's steps
    pair: str = ""  # two terms with the same one are correlated, label by label


class RandomPart(NamedTuple):
    """A formula's random terms, and the means that its other terms give."""

    terms: tuple[RandomTerm, ...]
    mean_keys: Keys
    mean_of: Ints  # each level's mean


@dataclass(frozen=True, eq=False)
class Parameter:
    """A named parameter, with one level for each row that it gets in `estimates`.

    Parameters
    ----------
    name : str
    scale : {"log", "logit", "plain"}
        A positive value, a probability, or any number. Sets the range and the scale of intervals.
    start : float or array
        A typical value, inside the range. It also tells the solver the parameter's size.
    keys : dict of arrays
        The labels of the levels, such as ``{"year": [1960, 1961]}``. Without keys there is one.
    fixed : float or array, optional
        Known values, with NaN for the levels to estimate.
    bounds : (float or array, float or array), optional
        Narrower limits than the scale's. An estimate can land on them.
    index : int array, optional
        The equations receive ``levels[index]``. By default they receive the levels, or a scalar.
    shared : int array, optional
        Levels with the same number, counted from 0, are estimated as one.
    basis : array, optional
        A design matrix of full column rank: the levels are linear in it on `scale`.
    report : bool
        False hides a nuisance parameter.
    terms : ModelMatrix, optional
        The formula that gave `basis` or `shared`, whose coefficients are then reported.
    formula : str, optional
        A formula in the keys, such as ``"~ Year + (1 | year)"``. It sets `basis` or `shared`.
    random : RandomPart, optional
        Set by jaxtag, from a formula. `basis` or `fixed` then gives the levels before the effects.
    squared : bool
        Set by jaxtag, on a standard deviation that the solver estimates as a variance.
    """

    name: str
    scale: Scale = field(default="log", kw_only=True)
    start: ArrayLike = field(default=0.3, kw_only=True)
    keys: Keys = field(default_factory=dict, kw_only=True)
    fixed: ArrayLike | None = field(default=None, kw_only=True)
    bounds: tuple[ArrayLike, ArrayLike] | None = field(default=None, kw_only=True)
    index: NDArray[np.int64] | None = field(default=None, kw_only=True)
    shared: NDArray[np.int64] | None = field(default=None, kw_only=True)
    basis: NDArray[np.float64] | None = field(default=None, kw_only=True)
    report: bool = field(default=True, kw_only=True)
    terms: ModelMatrix | None = field(default=None, kw_only=True)
    formula: str | None = field(default=None, kw_only=True)
    random: RandomPart | None = field(default=None, kw_only=True)
    squared: bool = field(default=False, kw_only=True)

    @property
    def shape(self) -> tuple[int]:
        return (np.asarray(next(iter(self.keys.values()))).size if self.keys else 1,)

    @property
    def is_fixed(self) -> bool:
        return self.fixed is not None and not np.count_nonzero(np.isnan(self.fixed))

    def per_level(self, values: ArrayLike) -> NDArray[np.float64]:
        return np.full(self.shape, values, dtype=float)

    def fixed_at(self, values: ArrayLike) -> Parameter:
        return replace(self, fixed=self.per_level(values), shared=None, basis=None)


@dataclass(frozen=True, eq=False)
class Derived:
    """A function of the parameters, reported with its own standard error and interval.

    Parameters
    ----------
    name : str
        Its name in the result of `Equations.derived`.
    scale : {"log", "logit", "plain"}
    keys : dict of arrays
        Labels, which broadcast with `where` to the value's shape.
    bounds : (float, float), optional
        Narrower limits than the scale's, which the value cannot pass. Intervals are cut there.
    where : bool array
        The elements to report.
    via : str, optional
        A parameter of which each element is a monotone function, level by level along the last
        axis (or of its only level). Profiles go through it, which lets the value be infinite at a
        bound.
    coefficients_of : str
        Set by jaxtag, on the value that holds the coefficients of that parameter's formula.
    mean_of : str
        Set by jaxtag, on the value that holds that parameter's levels before its random effects.
    """

    name: str
    scale: Scale = field(default="log", kw_only=True)
    keys: Keys = field(default_factory=dict, kw_only=True)
    bounds: tuple[float, float] | None = field(default=None, kw_only=True)
    where: ArrayLike = field(default=True, kw_only=True)
    via: str | None = field(default=None, kw_only=True)
    coefficients_of: str = field(default="", kw_only=True)
    mean_of: str = field(default="", kw_only=True)

    @property
    def shape(self) -> tuple[int, ...]:
        return np.broadcast(self.where, *self.keys.values()).shape


@dataclass(frozen=True, eq=False)
class Counts:
    """One block of observed counts.

    Parameters
    ----------
    values : array
        NaN marks a cell that was not observed or cannot occur.
    keys : dict of arrays
        The cells' labels, which broadcast to `values`.
    rows, columns : arrays
        Where each cell stands in its table, so that a draw can be written back as a table.
    complement : str
        The column that holds the rest of a binomial's trials, if the table has one.
    table : str
        The option that holds that table. Empty for the main one.
    stage : int array, optional
        Where expected counts depend on earlier counts, the order in which to draw the cells.
    """

    values: NDArray[np.float64]
    keys: Keys = field(default_factory=dict, kw_only=True)
    rows: ArrayLike = field(default=-1, kw_only=True)
    columns: ArrayLike = field(default="", kw_only=True)
    complement: str = field(default="", kw_only=True)
    table: str = field(default="", kw_only=True)
    stage: ArrayLike | None = field(default=None, kw_only=True)


@dataclass(frozen=True)
class DerivedExpression:
    """A user's function of reported values, bound to one problem.

    Each pick is (label, quantity, elements, scalar): `function` receives a dict that maps the
    label to those elements of that quantity.
    """

    name: str
    function: Callable[[Arrays], Any]
    picks: tuple[tuple[str, str, tuple[tuple[int, ...], ...], bool], ...]


@dataclass(frozen=True, eq=False)
class Problem:
    """One data set, ready to fit.

    Parameters
    ----------
    equations : Equations
    parameters : list of Parameter
    counts : dict of Counts
        One entry for each block that `equations.expected` returns.
    data : dict of arrays
        Known inputs.
    derived : list of Derived
    released : float
        The sample size in AICc. By default, the sum of the counts.
    keys : dict
        Labels of the data set, beyond the columns that split the table.
    note : str
        Something that the user should know about this data set.
    needs_counts : bool
        Whether a data set whose counts are all 0 has the status `no_data`.
    """

    equations: Equations
    parameters: Sequence[Parameter] = field(kw_only=True)
    counts: Mapping[str, Counts] = field(kw_only=True)
    data: Mapping[str, ArrayLike] = field(default_factory=dict, kw_only=True)
    derived: Sequence[Derived] = field(default=(), kw_only=True)
    released: float | None = field(default=None, kw_only=True)
    keys: Mapping[str, Any] = field(default_factory=dict, kw_only=True)
    note: str = field(default="", kw_only=True)
    needs_counts: bool = field(default=True, kw_only=True)
    formulas: tuple[DerivedExpression, ...] = field(default=(), kw_only=True)

    @property
    def quantities(self) -> list[Parameter | Derived]:
        return [*self.parameters, *self.derived]

    @property
    def has_effects(self) -> bool:
        return any(parameter.random is not None for parameter in self.parameters)

    def fixed_at(self, values: Mapping[str, ArrayLike]) -> Problem:
        """The same problem with the named parameters fixed, level by level."""
        fixed = [p.fixed_at(values[p.name]) if p.name in values else p for p in self.parameters]
        return replace(self, parameters=fixed)
