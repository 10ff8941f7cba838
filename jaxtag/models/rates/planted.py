"""Tags planted in the catch, which measure the reporting rate."""

import numpy as np

from jaxtag.engine.problem import Counts, Mask
from jaxtag.models.recoveries.cohorts import Cohorts
from jaxtag.models.recoveries.columns import tags_carried
from jaxtag.tables.table import Fault, Table


def planted_cells(cohorts: Cohorts, planted: Table) -> Mask:
    """For each planted batch, the cell whose reporting rate it measures, on that rate's axes."""
    cells = np.zeros((len(planted), 2, len(cohorts.fleets), *cohorts.watched.shape), dtype=bool)
    labels = {n: v for n, v in cohorts.strata.items() if n not in ("tags", "release_time")}
    column, faults = cohorts.fleet_column, []
    for row, tags in enumerate(tags_carried(planted)):
        alike = [values == planted[name][row] for name, values in labels.items()]
        strata, year = np.flatnonzero(np.all(alike, axis=0)), planted["release_year"][row]
        fleet = np.flatnonzero(cohorts.fleets == planted[column][row]) if column else np.zeros(1)
        if planted["fate"][row] != "harvested":
            faults.append(Fault(row, "fate", "cannot be planted: tags are planted in the harvest"))
        elif not fleet.size:
            faults.append(Fault(row, str(column), "has planted tags, and no row of returns"))
        elif not strata.size or year not in cohorts.years or planted["reward"][row] == "high":
            reason = "is planted where the table has no standard tags of that year and group"
            faults.append(Fault(row, "release_year", reason))
        else:
            stratum = strata[np.argmax(cohorts.double_tagged[strata] == (tags == 2))]
            at = year - cohorts.years[0]
            cohort = min(at, cohorts.watched.shape[1] - 1)
            cells[row, int(tags == 2), int(fleet[0]), stratum, cohort, at] = True
    planted.refuse(faults)
    return cells


def planted_counts(planted: Table, fleets: str | None) -> Counts:
    columns = np.array([planted.series.get(year, "") for year in planted["release_year"]])
    values = [planted[name][row] if name else np.nan for row, name in enumerate(columns)]
    keys = {name: planted[name] for name in ("group", fleets or "", "source") if name in planted}
    keys["year"] = planted["release_year"]
    return Counts(np.array(values), keys=keys, rows=planted.rows, columns=columns)
