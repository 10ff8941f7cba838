"""The cells on which parameters act, and the parameter that a structure makes of them."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from jaxtag.engine.problem import Floats, Ints, Mask, Parameter, RandomPart, Scale
from jaxtag.errors import InputError, suggest
from jaxtag.models import formulas
from jaxtag.models.options import is_gap
from jaxtag.models.random_terms import random_term
from jaxtag.models.structure import Structure, block_starts, variables_in
from jaxtag.tables.table import combine


class Variable(NamedTuple):
    """Something that a parameter may depend on, with size 1 on the axes that it ignores."""

    values: NDArray[Any]
    categorical: bool = True
    key: str | None = None  # the variable that labels it in results, if not itself


@dataclass(frozen=True, eq=False)
class Grid:
    """The cells on which a model's parameters act.

    `variables` come in the order of their key columns. `time` names the one that lists and blocks
    run over, and `listed` gives further spans of it that a list of fixed values may cover.
    """

    variables: Mapping[str, Variable]
    time: str = "year"
    listed: Sequence[Sequence[int]] = ()

    def keys_for(self, names: Sequence[str]) -> list[str]:
        """The columns that label the estimates of a parameter that depends on these variables."""
        wanted = {self.variables[name].key or name for name in names}
        return [name for name in self.variables if name in wanted]

    def distinct(
        self, keys: Sequence[str], used: Mask, shape: tuple[int, ...]
    ) -> tuple[Ints, Ints]:
        """The distinct combinations of `keys` among the `used` cells of an array of this shape.

        Returns the flat position of one cell for each combination, and each cell's combination.
        """
        ignored = tuple(axis for axis, size in enumerate(shape) if size == 1)
        cells = np.flatnonzero(np.broadcast_to(used.any(axis=ignored, keepdims=True), shape))
        cells = cells if cells.size else np.zeros(1, dtype=np.int64)
        firsts, codes = combine([self.at(name, shape, cells) for name in keys], len(cells))
        index = np.zeros(shape, dtype=np.int64)
        index.flat[cells] = codes
        return cells[firsts], index

    def at(self, name: str, shape: tuple[int, ...], cells: Ints) -> NDArray[Any]:
        """A variable's values at these flat positions in an array of this shape."""
        return np.broadcast_to(self.variables[name].values, shape).ravel()[cells]

    def require(self, name: str, spec: Structure) -> tuple[str, ...]:
        """The variables in a structure, which must all be the grid's."""
        names = variables_in(spec, self.time)
        if unknown := [variable for variable in names if variable not in self.variables]:
            known = [*self.variables, "constant"]
            raise InputError(
                f"{name} = {spec!r} uses {variable!r}, which is neither a column that it can "
                f"depend on nor a built-in variable. {suggest(variable, known)}"
                for variable in unknown
            )
        return names

    def parameter(
        self,
        name: str,
        spec: Structure,
        used: Mask,
        *,
        scale: Scale,
        start: float,
        bounds: tuple[float, float] | None = None,
        report: bool = True,
    ) -> Parameter:
        """The parameter with this structure, with a level for each distinct cell in `used`."""
        names = self.require(name, spec)
        keys = self.keys_for(names)
        shapes = (self.variables[variable].values.shape for variable in (*names, *keys))
        shape = np.broadcast_shapes((1,) * used.ndim, *shapes)
        cells, index = self.distinct(keys, used, shape)
        values = {variable: self.at(variable, shape, cells) for variable in (*keys, *names)}
        for variable in names:
            if any(is_gap(entry) or entry == "" for entry in values[variable].tolist()):
                raise InputError(f"{name} = {spec!r} needs {variable!r}, which has blanks.")

        form: dict[str, Any] = {}
        if not isinstance(spec, str):
            form["fixed"] = self.per_time(name, spec, values[self.time]) if names else spec
        elif spec.startswith("blocks:"):
            form["shared"] = self._blocks(name, spec, values[self.time])
        elif spec.startswith("~"):
            form = self.formula(name, spec, values, len(cells))
        elif names:
            self._refuse_bare_slope(name, spec)
            form["shared"] = combine([values[spec]], len(cells))[1]
        labels = {key: values[key] for key in keys}
        return Parameter(
            name, scale=scale, start=start, bounds=bounds, report=report,
            keys=labels, index=index, **form,
        )  # fmt: skip

    def _refuse_bare_slope(self, name: str, spec: str) -> None:
        """`Year` or a yearly covariate alone could mean a slope, or an estimate for each value."""
        variable = self.variables[spec]
        if variable.key and not variable.categorical:
            each = variable.key if spec.lower() == variable.key else f"~ factor({spec})"
            raise InputError(
                f"{name} = {spec!r} could mean two things. Write '~ {spec}' for a slope, or "
                f"{each!r} for an estimate at each value."
            )

    def per_time(self, name: str, spec: Any, times: NDArray[Any]) -> Floats:
        """The entries of a list with one for each year, at `times`."""
        own = np.unique(self.variables[self.time].values)
        for span in map(np.asarray, (own, np.unique(times), *self.listed)):
            if len(span) == len(spec) and np.isin(times, span).all():
                return np.array(spec, dtype=float)[np.searchsorted(span, times)]
        raise InputError(
            f"{name} lists {len(spec)} values, but there are {len(own)} {self.time}s, {own[0]} to "
            f"{own[-1]}. Give one for each, or a single number. To fit at several, use `vary`."
        )

    def _blocks(self, name: str, spec: str, times: NDArray[Any]) -> Ints:
        starts = block_starts(spec)
        span = np.concatenate([self.variables[self.time].values.ravel(), *self.listed])
        if outside := [start for start in starts if not span.min() <= start <= span.max()]:
            raise InputError(
                f"{name} = {spec!r} starts a block in {outside[0]}, outside the data's "
                f"{span.min()} to {span.max()}. Give the first {self.time} of each block."
            )
        return combine([np.searchsorted(starts, times, side="right")], len(times))[1]

    def _bands(self, name: str, spec: str, term: formulas.Term, values: NDArray[Any]) -> Floats:
        """The first value of each entry's band. Values below the first start form a band too."""
        span = self.variables[term.name].values
        if span.dtype.kind not in "iuf":
            raise InputError(
                f"{name} = {spec!r} makes blocks of {term.name}, which is not numbers."
            )
        least, most = np.nanmin(span), np.nanmax(span)
        if outside := [start for start in term.starts if not least <= start <= most]:
            raise InputError(
                f"{name} = {spec!r} starts a block at {outside[0]:g}, outside the data's "
                f"{least:g} to {most:g}. Give the first {term.name} of each block."
            )
        return np.array([least, *term.starts])[np.searchsorted(term.starts, values, side="right")]

    def formula(
        self, name: str, spec: str, values: Mapping[str, Any], levels: int
    ) -> dict[str, Any]:
        """The fields of a `Parameter` that follow from a formula, given each level's variables."""
        parsed = formulas.parse(spec)
        columns = {
            term: self._bands(name, spec, term, values[term.name])
            if term.starts
            else values[term.name]
            for term in parsed.terms
        }
        factors = [t for t in parsed.terms if t.as_factor or self.variables[t.name].categorical]
        for term in (term for term in parsed.terms if term.df):
            if columns[term].dtype.kind not in "iuf" or len(set(columns[term])) <= term.df:
                raise InputError(
                    f"{name} = {spec!r}: {term} needs numbers with over {term.df} distinct values."
                )
        terms = formulas.design_matrix(parsed, columns, factors, levels)
        if terms.aliased.all():
            raise InputError(f"{name} = {spec!r} leaves nothing to estimate: give it an intercept.")
        basis = formulas.orthogonal_basis(terms.matrix)
        if parsed.random:
            keys = self.keys_for([term.name for term in parsed.terms])
            firsts, mean_of = combine([values[key] for key in keys], levels)
            random = tuple(
                random_term(f"{name} = {spec!r}", t, values, basis) for t in parsed.random
            )
            part = RandomPart(random, {key: values[key][firsts] for key in keys}, mean_of)
            return {"basis": basis, "terms": terms, "random": part}
        firsts, shared = combine(list(np.round(basis, 9).T), levels)
        if len(firsts) > basis.shape[1]:
            return {"basis": basis, "terms": terms}
        # The formula is saturated: each distinct row has a free value. Estimating those directly,
        # without the link, lets one land on a bound.
        return {"shared": np.argsort(np.argsort(firsts))[shared], "terms": terms}
