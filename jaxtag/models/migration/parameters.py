"""The parameters that the migration model's options ask for."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from jaxtag.engine.problem import Arrays, Derived, Ints, Mask, Parameter
from jaxtag.errors import InputError
from jaxtag.models.grid import Grid, Variable
from jaxtag.models.migration.cohorts import Cohorts
from jaxtag.models.migration.moves import Routes
from jaxtag.models.options import looked_up
from jaxtag.tables.table import Table

#: The options for what happens to a tag, wherever its fish goes.
TAG_RATES = ("M", "shedding", "early_shedding")
TAG_OPTIONS = (*TAG_RATES, "reporting", "double_reporting", "high_reward_reporting")


def times_of(cohorts: Cohorts, dated: bool) -> dict[str, Ints]:
    """The labels of the periods, or of the years if returns are not `dated` to a season."""
    if not dated or cohorts.seasons == 1:
        return {"year": cohorts.years}
    seasons = np.tile(np.arange(1, cohorts.seasons + 1), len(cohorts.years))
    return {"year": np.repeat(cohorts.years, cohorts.seasons), "season": seasons}


def grid_of(cohorts: Cohorts, dated: bool = True) -> Grid:
    variables = {"region": Variable(np.array(cohorts.regions, dtype=object)[:, None])}
    variables |= {name: Variable(values[None]) for name, values in times_of(cohorts, dated).items()}
    return Grid(variables | {"Year": variables["year"]._replace(categorical=False, key="year")})


def exploitation(spec: Any, grid: Grid, fished: Mask) -> Parameter:
    """u by its structure, or else with a level for each fishery that tagged fish meet."""
    if isinstance(spec, str | float | Mapping):
        return _share("u", spec, grid, fished, start=0.1)
    names = [name for name in ("region", "year", "season") if name in grid.variables]
    cells, index = grid.distinct(names, fished, fished.shape)
    if spec is not None and len(spec) != len(cells):
        raise InputError(
            f"u lists {len(spec)} values, but tagged fish meet {len(cells)} fisheries. Give one "
            "for each row of u in the estimates, with NA for those to estimate."
        )
    keys = {name: grid.at(name, fished.shape, cells) for name in names}
    return Parameter("u", scale="logit", start=0.1, keys=keys, index=index, fixed=spec)


def _share(name: str, spec: Any, grid: Grid, fished: Mask, start: float = 0.7) -> Parameter:
    if not isinstance(spec, Mapping):
        return grid.parameter(name, spec, fished, scale="logit", start=start)
    by_region = grid.parameter(name, "region", fished, scale="logit", start=start)
    return by_region.fixed_at(looked_up(name, spec, np.asarray(by_region.keys["region"]).tolist()))


def tag_parameters(specs: dict[str, Any], rows: Table, grid: Grid, fished: Mask) -> list[Parameter]:
    """Natural mortality, tag loss and reporting, from the values of TAG_OPTIONS.

    Shedding and reporting that were not given are estimated, if the kinds of tag allow it.
    """
    has_high, has_double = ((rows["tag"] == tag).any() for tag in ("high", "double"))
    if specs["reporting"] is None and not has_high:
        raise InputError(
            f"{rows.source} has no high-reward tags to estimate reporting from: give `reporting`."
        )
    defaults = {"shedding": "constant" if has_double else 0.0, "reporting": "constant"}
    given = defaults | {name: spec for name, spec in specs.items() if spec is not None}
    rates = {name: given[name] for name in TAG_RATES if name in given}
    shares = ["reporting", "double_reporting"] if has_double else ["reporting"]
    high = _share("high_reward_reporting", given["high_reward_reporting"], grid, fished)
    return [
        *(Parameter(n, start=0.2, fixed=None if v == "constant" else v) for n, v in rates.items()),
        *(_share(name, given[name], grid, fished) for name in shares if name in given),
        high if has_high else replace(high.fixed_at(1.0), report=False),
    ]


def movement_parameter(
    routes: Routes, rates: NDArray[np.int64], given: Mapping[str, float]
) -> tuple[Parameter, list[Derived], Arrays]:
    """How to estimate `rates`, what to derive from that, and the data that the equations need.

    The solver keeps each parameter in a range of its own. So where several rates leave one region,
    each is estimated as a share of the fish that the earlier ones left (stick breaking), which
    keeps their sum within 1. `claims` counts the moves out of a region that take each rate, and
    `room` is the share of its fish that the known rates leave.
    The data's `most` is the top of each estimated value's range, and 0 for a known one.
    """
    names = routes.names[rates]
    known = np.array([given.get(name, np.nan) for name in names])
    moves = (routes.rate[None] == rates[:, None, None, None, None]).astype(float)
    claims = moves.sum(axis=4).reshape(len(rates), -1)
    room = np.diagonal(routes.fixed, axis1=2, axis2=3).ravel() - np.nan_to_num(known) @ claims
    claims[~np.isnan(known)] = 0
    distinct = np.unique(np.vstack([room, claims]), axis=1)
    room, claims = distinct[0], distinct[1:]
    moves -= np.eye(moves.shape[4]) * moves.sum(axis=4, keepdims=True)
    keys = {"move": names}
    if (claims > 0).sum(axis=0).max() <= 1:
        most = np.where(claims > 0, room / np.maximum(claims, 1), 1.0).min(axis=1)
        direct = Parameter(
            "movement", scale="logit", start=0.3 * most, keys=keys, fixed=known, bounds=(0.0, most)
        )
        return direct, [], {"estimated_moves": moves, "most": most * np.isnan(known)}
    # A rate that is shared among regions goes first, so that what is left varies smoothly.
    order = np.argsort(-(claims > 0).sum(axis=1), kind="stable")
    share = Parameter(
        "movement_share", scale="logit", keys=keys, fixed=known, index=order, report=False
    )
    derived = Derived("movement", scale="logit", keys={"move": names[order]})
    limits = {"room": room, "claims": claims[order], "most": np.isnan(known)[order] * 1.0}
    return share, [derived], {"estimated_moves": moves[order], **limits}
