"""What every model is: options, a table schema, and a way from rows to a problem."""

from __future__ import annotations

import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import Field, dataclass, fields, replace
from functools import partial
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple

import numpy as np

from jaxtag.engine.effects import with_effects
from jaxtag.engine.problem import Problem
from jaxtag.errors import InputError, all_of, suggest
from jaxtag.models import options as parsers
from jaxtag.models.facts import ReleaseColumns, usual_release_columns
from jaxtag.models.options import holds_table, parse_all
from jaxtag.models.rows import rows_labelled, with_formula
from jaxtag.tables.schema import Schema
from jaxtag.tables.table import Table

if TYPE_CHECKING:
    import pandas as pd

OVERDISPERSED = ("dirichlet-multinomial", "negative-binomial", "negative-binomial-1")
#: The options that every model has.
SHARED_OPTIONS = ("family", "priors")


class NestedTest(NamedTuple):
    """A likelihood-ratio test of `null` against `alternative`, on the model's own table."""

    name: str
    null: Model
    alternative: Model


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Model:
    """The base of all models. A subclass sets `schema` and writes `problem`.

    Options are the fields of a frozen, keyword-only dataclass, and cannot change afterwards.
    """

    kind: ClassVar[str] = "custom"
    schema: ClassVar[Schema]
    #: What follows `jaxtag fit KIND` in the example of its help.
    example: ClassVar[str] = "FILE"
    #: The same for `jaxtag compare KIND`.
    compared: ClassVar[str] = "FILE --model OPTIONS --model OPTIONS"
    #: Columns that, where a table has them, separate its data sets.
    splits: ClassVar[tuple[str, ...]] = ()
    #: The estimate of c-hat that scales errors and profiles unless the user chooses another.
    default_c_hat: ClassVar[str | None] = None
    #: The block of counts that alone estimates c-hat, and how many parameters come off its
    #: degrees of freedom (None: all).
    c_hat_block: ClassVar[tuple[str, int | None] | None] = None
    #: The meaning and the unit of each parameter and derived value, for the axes of figures.
    parameter_labels: ClassVar[Mapping[str, tuple[str, str]]] = {}
    #: How the table records releases, for a study's costs and `design.scale`. With None, columns
    #: are known by their usual names.
    release_columns: ClassVar[ReleaseColumns | None] = None

    family: str | None = parsers.option(
        parsers.choice("multinomial", "poisson", *OVERDISPERSED),
        "Overdispersion in the likelihood: dirichlet-multinomial for cohorts, or negative-binomial "
        "for Poisson counts. Also negative-binomial-1, multinomial and poisson.",
    )
    priors: Any = parsers.option(
        parsers.priors,
        "A prior on a parameter's own scale, as in 'M=lognormal(0.2,0.3)': normal, lognormal, "
        "halfnormal, beta, gamma or uniform.",
    )

    def __post_init__(self) -> None:
        given = {
            option.name: (option.metadata["parse"], getattr(self, option.name))
            for option in fields(self)
            if "parse" in option.metadata
            and not (getattr(self, option.name) is None and option.default is None)
        }
        for name, value in parse_all(given).items():
            object.__setattr__(self, name, value)
        if errors := list(self.conflicts()):
            raise InputError(errors)

    def __repr__(self) -> str:
        ordered = sorted(fields(self), key=lambda option: option.name in SHARED_OPTIONS)
        given = (o for o in ordered if _differs(getattr(self, o.name), o.default))
        listed = ", ".join(f"{option.name}={getattr(self, option.name)!r}" for option in given)
        return f"{type(self).__name__}({listed})"

    def problem(self, rows: Table) -> Problem:
        """The problem that one data set's rows make."""
        raise NotImplementedError

    def problems(self, rows: Table) -> Iterable[Problem]:
        """The problems of one data set, for a model that builds several."""
        return [self.problem(rows)]

    def conflicts(self) -> Iterable[str]:
        """A message for each way in which the options contradict one another."""
        return ()

    def table(self, data: Any) -> Table:
        """The checked table. A model that reshapes it returns one that it would accept again."""
        from jaxtag.tables.checking import check

        return check(data, self.schema, named=names_in_options(self))

    def split_by(self, table: Table) -> Sequence[str]:
        """The columns whose values separate the table's data sets."""
        return [name for name in self.splits if name in table]

    def advice(self, unidentified: Sequence[str]) -> str:
        """What would help, when the data cannot separate the named parameters."""
        return "Fix one of them, or use a simpler structure."

    def tests(self, table: Table) -> Sequence[NestedTest]:
        """The tests that `Fit.tests` reports."""
        return ()

    def details(self, table: Table) -> Mapping[str, pd.DataFrame]:
        """Further frames that need no fit, such as a list of the rows that were left out."""
        return {}

    def design_table(self, **design: Any) -> pd.DataFrame:
        """A table with no returns yet, from the numbers in a study's design."""
        raise InputError(f"A design for {type(self).__name__} needs a table: set design.table.")

    def arrays(self, data: Any, *, stack: bool = False, by: str | Sequence[str] = ()) -> Any:
        """The second argument of `loglik`, from a table that holds one data set.

        With ``stack=True`` the table may hold many, and every array has them on its first axis,
        ready for ``jax.vmap``.
        """
        from jaxtag.engine.likelihood import pack

        return pack(build_problems(self, self.table(data), by), stack)

    @staticmethod
    def loglik(parameters: Mapping[str, Any], arrays: Any) -> Any:
        """The log-likelihood, as a pure function that you can `jit`, `grad` and `vmap`.

        `parameters` maps each estimated parameter to its values, in the order of its rows in
        `estimates`. It may also override fixed ones. JAX's float64 must be on.

        It takes the values as they are given, and does not hold them to a formula or to blocks. So
        it can exceed the model's maximum. `log_density` cannot.
        """
        from jaxtag.engine.likelihood import loglik

        return loglik(parameters, arrays)

    def free_parameters(self, data: Any) -> pd.DataFrame:
        """A row for each element of `log_density`'s vector, for a table of one data set.

        The columns are the keys, `parameter`, the `term` of its formula if it has one, its `link`,
        and a typical value on that scale, `start`.
        """
        import pandas as pd

        from jaxtag.engine.likelihood import free_parameters

        keys, values = [], []
        for own, term, level, start in free_parameters(build_problems(self, self.table(data))):
            labels = {} if level < 0 else own.keys
            keys.append({name: np.ravel(labels[name])[level] for name in labels})
            values.append((own.name, term, own.scale.replace("plain", "identity"), start))
        found = pd.DataFrame(values, columns=["parameter", "term", "link", "start"])
        return pd.concat([pd.DataFrame(keys).convert_dtypes(), found], axis=1)

    @staticmethod
    def log_density(vector: Any, arrays: Any) -> Any:
        """The log-likelihood of the free parameters, on their link scales, as a pure function.

        Its maximum is the fit's. It has no prior and no Jacobian, and is -inf beyond a bound.
        """
        from jaxtag.engine.likelihood import log_density

        return log_density(vector, arrays)


def _differs(value: Any, default: Any) -> bool:
    return type(value) is not type(default) or bool(value != default)


def options_of(model: Model | type[Model]) -> dict[str, Field[Any]]:
    return {option.name: option for option in fields(model)}


def shared_option(model: Model, name: str) -> Any:
    """Its family or its priors. A user's model may have given that name another meaning."""
    return getattr(model, name) if options_of(model)[name] is options_of(Model)[name] else None


def with_shared(model: Model, **given: Any) -> Model:
    """The model with the family or priors that were given to `fit` or `sample`."""
    given = {name: value for name, value in given.items() if value is not None}
    for name in given:
        if getattr(model, name) is not None or options_of(model)[name] != options_of(Model)[name]:
            raise InputError(f"The model has its own `{name}`: give that in one place only.")
    return build(model, given) if given else model


def _unknown(model: Model | type[Model], names: Iterable[str]) -> Iterator[str]:
    known = options_of(model)
    for name in (name for name in names if name not in known):
        yield f"The model has no option {name!r}. {suggest(name, known)}"


def build(model: Model | type[Model], options: Mapping[str, Any]) -> Model:
    """A model from its class, or from another model, with options whose names are checked."""
    if errors := list(_unknown(model, options)):
        raise InputError(errors)
    if isinstance(model, Model):
        return replace(model, **options)
    try:
        return model(**options)
    except TypeError as error:
        raise InputError(f"{str(error).partition('() ')[2]}: give that option.") from None


def tables_of(model: Model) -> dict[str, Table]:
    """The second tables that the model was given, by option."""
    given = {n: getattr(model, n) for n, option in options_of(model).items() if holds_table(option)}
    return {name: table for name, table in given.items() if table is not None}


def release_columns_of(model: Model, table: Table) -> ReleaseColumns:
    """The model's `release_columns`, with only those counts of releases that the table has."""
    stated = model.release_columns or usual_release_columns(table)
    return stated._replace(counts=tuple(name for name in stated.counts if name in table))


def names_in_options(model: Model) -> set[str]:
    """Every word in the options that are text, among which are the columns that they name."""
    own_options = (name for name, own in options_of(model).items() if own not in fields(Model))
    values = [getattr(model, name) for name in own_options]
    values += [own for value in values if isinstance(value, dict) for own in value.values()]
    texts = [value for value in values if isinstance(value, str)]
    return {*texts, *re.findall(r"\w+", " ".join(texts)), *re.findall(r"`(.+?)`", " ".join(texts))}


def idle_columns(model: Model, table: Table, by: Sequence[str]) -> Iterator[str]:
    """A warning for each column of numbers that looks as if it set an option, and does not."""
    options = [name for name, option in options_of(model).items() if "parse" in option.metadata]
    used = {*by, *(column.name for column in model.schema.columns), *names_in_options(model)}
    for name in options:
        if name in table and name not in used and table[name].dtype != object:
            yield (
                f"{table.source}: the column {name!r} does not set {name}. Give it as an option, "
                "or use `vary` to fit at several values."
            )


def model_for(model: Model, group: Mapping[str, Any]) -> Model:
    """The model for one group of `by`. A second table that has such a column is split by it too."""
    changes: dict[str, Table | None] = {}
    for option, table in tables_of(model).items():
        own, shared = table, {name: label for name, label in group.items() if name in table}
        for name, label in shared.items():
            own = rows_labelled(own, name, label)
        if not len(own) and not options_of(model)[option].metadata["parse"].may_lack:
            listed = ", ".join(f"{name} {label}" for name, label in shared.items())
            raise InputError(
                f"{table.source} has no rows for {listed}. Add them, or remove that column to let "
                "all the groups share the table."
            )
        if len(own) < len(table):
            changes[option] = own if len(own) else None
    return build(model, changes) if changes else model


def _completed(problem: Problem, keys: Mapping[str, Any]) -> Problem:
    """With the data set's keys, and with all that its parameters' formulas ask for."""
    if any(parameter.formula is not None for parameter in problem.parameters):
        problem = replace(problem, parameters=[*map(with_formula, problem.parameters)])
    if keys:
        problem = replace(problem, keys={**keys, **problem.keys})
    return with_effects(problem) if problem.has_effects else problem


def build_problems(
    model: Model, table: Table, by: str | Sequence[str] | None = None
) -> list[Problem]:
    """A problem for each data set in the table, with its keys. Lists all that is wrong at once."""
    by = [by] if isinstance(by, str) else list(by or ())
    if missing := [name for name in by if name not in table]:
        labels = [n for n in table.columns if n in table and n not in table.series.values()]
        raise InputError(
            f"{table.source} has no column {name!r} to fit by. {suggest(name, labels)}"
            for name in missing
        )

    def of_data_set(keys: dict[str, Any], rows: Table) -> list[Problem]:
        own = model_for(model, {name: keys[name] for name in by}) if by else model
        return [_completed(problem, keys) for problem in own.problems(rows)]

    groups = table.groups(list(dict.fromkeys([*by, *model.split_by(table)])))
    built = all_of(*(partial(of_data_set, keys, rows) for keys, rows in groups))
    if not (problems := [problem for own in built for problem in own]):
        raise InputError(f"{table.source} leaves nothing to fit.")
    if family := shared_option(model, "family"):
        from jaxtag.engine.overdispersed import in_family

        problems = [in_family(problem, family) for problem in problems]
    return problems
