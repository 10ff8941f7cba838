"""What to try next. A warning names its own remedy, so these are the steps beyond those."""

from collections.abc import Iterator, Sequence

from jaxtag.inference.summary.values import Values, is_fixed
from jaxtag.models.base import options_of
from jaxtag.tables.brief import listed

#: The known values that most affect the estimates, in that order, with the upper bound of each.
INFLUENTIAL = {"reporting": 1.0, "M": float("inf"), "shedding": float("inf")}
#: With fewer years, the standard deviation of random years is too poorly known to help.
ENOUGH_YEARS = 8


def see_more(unseen: Sequence[str] = ()) -> str:
    further = f", with {listed(unseen)}" if unseen else ""
    return (
        f"See every row{further}: --all (summary(all=True)). Write the report: --out DIR "
        "(jt.write_report)."
    )


def _sensitivity(values: Values) -> Iterator[str]:
    fit = values.fits[0]
    for name, highest in INFLUENTIAL.items():
        known = getattr(fit.model, name, None)
        if isinstance(known, float) and 0 < known < highest and name in values.by_name:
            tried = [f"{min(known * factor, highest):.3g}" for factor in (0.75, 1, 1.25)]
            yield (
                f"See how much rests on {name} = {known:g}: --vary {name}={','.join(tried)} "
                f'(vary={{"{name}": [{", ".join(tried)}]}}).'
            )
            return


def _other_structure(values: Values) -> Iterator[str]:
    model = values.fits[0].model
    for name, rows in values.by_name.items():
        if name not in options_of(model) or is_fixed(rows) or name not in ("F", "S"):
            continue
        if (spec := getattr(model, name)) in ("year", "constant"):
            other = "constant" if spec == "year" else "year"
            yield (
                f"Test whether {name} changes over the years: jaxtag compare (jt.compare) with "
                f"--model {name}={spec} --model {name}={other}."
            )
        if spec == "year" and rows["year"].nunique() >= ENOUGH_YEARS:
            yield (
                f"Let the years share strength: --{name} '~ (1 | year)' ({name}=\"~ (1 | year)\")."
            )
        return


def next_steps(values: Values) -> list[str]:
    fit = values.fits[0]
    if not values.labels or fit._is_of_draws or fit.statistics["loglik"].isna().all():
        return []
    return [*(() if fit._settings.vary else _sensitivity(values)), *_other_structure(values)]
