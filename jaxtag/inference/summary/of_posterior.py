"""A posterior told answer first."""

from collections.abc import Iterator

from jaxtag.inference.notes import CLEAR
from jaxtag.inference.summary.adequacy import judged
from jaxtag.inference.summary.advice import see_more
from jaxtag.inference.summary.assumptions import model_in_words, model_name
from jaxtag.inference.summary.estimate_tables import estimate_tables
from jaxtag.inference.summary.finding import finding
from jaxtag.inference.summary.numerals import p_is
from jaxtag.inference.summary.of_fit import coefficient_table, columns_read, opening
from jaxtag.inference.summary.remarks import about_table, notes_of_fits
from jaxtag.inference.summary.results import Sampled
from jaxtag.inference.summary.values import Values
from jaxtag.tables.brief import Brief, Exhibit, counted


def posterior_values(posterior: Sampled) -> Values:
    intervals = f"{100 * posterior._fit._settings.level:g}% credible intervals"
    return Values(posterior.estimates, [posterior._fit], intervals, "Posterior medians", "sd")


def _doubts(posterior: Sampled) -> Iterator[str]:
    """Draws that have not converged give numbers all the same, so the finding opens with that."""
    statuses = posterior.statistics["status"]
    if failed := int((statuses == "not_converged").sum()):
        which = f" in {failed:,} of {len(statuses):,} data sets" if len(statuses) > 1 else ""
        yield f"The sampler has not converged{which}, so these figures are not to be trusted."


def _check(posterior: Sampled) -> Iterator[str]:
    p = posterior.statistics["p_value"].dropna()
    if len(p) == len(posterior.statistics) == 1:
        yield f"{judged(p.iloc[0])} (posterior predictive {p_is(p.iloc[0])})."
    elif len(p):
        yield f"The predictive check fails (P < {CLEAR}) in {(p < CLEAR).sum():,} of {len(p):,}."


def diagnostics(posterior: Sampled) -> str:
    found, sampling = posterior.statistics, posterior._sampling
    if found["r_hat"].isna().all():
        return ""
    least = found[["ess", "tail_ess"]].min().min()
    return (
        f"From {counted(sampling.chains, 'chain')} of {counted(sampling.draws, 'draw')}, the "
        f"largest R-hat is {found['r_hat'].max():.3f}, and the smallest effective sample is "
        f"{least:,.0f}, with {counted(found['divergences'].sum(), 'divergence')}."
    )


def brief_of_posterior(posterior: Sampled, roomy: bool) -> Brief:
    fit, values, count = posterior._fit, posterior_values(posterior), posterior._count()
    said, tables = ["There is no posterior for these data. The warnings say why."], []
    if posterior.statistics["r_hat"].notna().any():
        doubts = list(_doubts(posterior))
        said = [*doubts, *finding(values), *(() if doubts else _check(posterior))]
        tables = estimate_tables(values, roomy)
        tables += coefficient_table(posterior.coefficients, len(posterior.statistics), roomy)
    if roomy:
        tables.append(
            Exhibit("The priors, on each parameter's own scale.", posterior._shown_priors())
        )
    listed_singly = {
        *posterior._remarks(20),
        *([] if roomy and len(posterior.statistics) > 1 else [count]),
    }
    notes = [*about_table(fit), *notes_of_fits(posterior.statistics, fit._keys)]
    has_defaults = posterior.priors["default"].any()
    step = "Set priors of your own where you know better: --prior 'NAME=...' (priors=)."
    return Brief(
        about=[
            opening(fit, f"The {model_name(fit.model)} model", "sampled on"),
            model_in_words(values),
        ],
        finding=said,
        tables=tables,
        adequacy=[diagnostics(posterior), *(_check(posterior) if roomy else ())],
        warnings=[*notes, *(text for text in posterior.warnings() if text not in listed_singly)],
        next_steps=[
            step if has_defaults else "See how much rests on the priors: sample with wider ones.",
            see_more(list(values.further)),
        ],
        closing=[*columns_read(fit), count],
    )
