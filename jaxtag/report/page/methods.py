"""The methods paragraph: what was done, as a paper would say it, with its citations."""

from collections.abc import Iterator, Sequence

from jaxtag.inference.comparing.comparison import Comparison
from jaxtag.inference.fit import Fit
from jaxtag.inference.posteriors.posterior import Posterior
from jaxtag.inference.summary.assumptions import assumed, estimated, other_settings, priors
from jaxtag.inference.summary.data import data_in_words, untabulated
from jaxtag.inference.summary.of_comparison import criterion, described, shared_assumptions
from jaxtag.inference.summary.of_fit import interval_methods, values_of
from jaxtag.inference.summary.of_posterior import posterior_values
from jaxtag.inference.summary.results import Fitted, count_data_sets
from jaxtag.inference.summary.values import Values
from jaxtag.models.base import Model, shared_option
from jaxtag.report.page.prose import amount, clauses, noun, series, spelt_out
from jaxtag.report.page.settings import Result
from jaxtag.report.page.study_methods import search, setting_of_study
from jaxtag.studies.design import Design
from jaxtag.studies.result import Simulation
from jaxtag.studies.summary.scenarios import seeds
from jaxtag.tables.brief import counted, listed
from jaxtag.version import __version__

#: Each kind of model, as it follows "We fitted".
MODELS = {
    "single-release": (
        "the single-release model of Myers et al. (1995), in which the decline of a release's "
        "returns over the years gives fishing mortality (F) for a known natural mortality (M), and "
        "their level gives the share of tags that survive tagging, stay on and are reported (theta)"
    ),
    "rates": (
        "the instantaneous-rates tag-return model of Hoenig et al. (1998), in which each cohort's "
        "returns are multinomial over the years, and depend on fishing mortality (F), natural "
        "mortality (M) and the reporting rate"
    ),
    "brownie": (
        "a band-recovery model (Brownie et al. 1985), in which each cohort's returns are "
        "multinomial over the years, and depend on annual survival (S) and the rate of recovery"
    ),
    "selectivity": (
        "the gear-selectivity model of Myers and Hoenig (1996), in which the returns of each "
        "length class are binomial, with a chance that is an experiment's recovery rate times the "
        "class's selectivity"
    ),
    "reporting": (
        "the high-reward model of Brattey and Cadigan (1998), in which the reporting rate is the "
        "return rate of standard tags over that of high-reward tags, taken to be all reported"
    ),
    "tag-loss": (
        "a double-tagging model after Brattey and Cadigan (1998), in which a share of tags is lost "
        "at once (one less the retention) and the rest are shed over time, each independently of "
        "the other"
    ),
    "holding": (
        "a model of tagged fish held in pens, after Brattey and Cadigan (1998), in which deaths "
        "give the tagging mortality, and the survivors' tags give the initial retention"
    ),
    "exploitation": (
        "the model of Brattey and Cadigan (1998) for the exploitation rate (u) from one season of "
        "returns, corrected for reporting, tag loss, tagging mortality and natural mortality"
    ),
    "stock-size": (
        "the stock-size model of Brattey and Cadigan (1998), in which the tag returns and the "
        "catch of each pulse of fishing give the initial size of a closed stock (N0)"
    ),
    "migration": (
        "the migration model of Cadigan and Brattey (1999), which in each season applies tag loss "
        "and natural mortality, then exploitation (u), then movement among regions"
    ),
}
C_HATS = {
    "auto": "the Pearson chi-square of pooled cells over its degrees of freedom",
    "pearson": "the Pearson chi-square over its degrees of freedom",
    "deviance": "the deviance over its degrees of freedom",
    "fletcher": "the method of Fletcher (2012)",
    "bootstrap": "a parametric bootstrap",
}
SOFTWARE = f"All calculations used jaxtag {__version__} (jaxtag contributors)."


def _models(models: Sequence[Model]) -> str:
    each = (MODELS.get(m.kind, f"the model {type(m).__name__}") for m in models)
    return "; and ".join(dict.fromkeys(each))


def _data(fit: Fitted) -> str:
    return f"The data were {data_in_words(fit)}. {untabulated(fit)}".strip()


def _variants(values: Values) -> Iterator[str]:
    """Where the model departs from its paper's."""
    fit = values.fits[0]
    names, kind = values.by_name, fit.model.kind
    if kind == "rates" and "FA" in names:
        yield "Fish that were caught and let go were modelled as in Jiang et al. (2007)."
    if kind == "tag-loss" and "decline" in names:
        yield "The rate of shedding fell with time at liberty, as in Kirkwood (1981)."
    if kind == "tag-loss" and "early_shedding" in names:
        yield "The first weeks had a rate of their own, as in Cadigan and Brattey (1999)."
    if kind == "single-release" and getattr(fit.model, "log_linear", False):
        yield "We used its log-linear Poisson form, which leaves out the year of tagging."
    if family := shared_option(fit.model, "family"):
        yield f"The counts were given a {family.replace('dirichlet', 'Dirichlet')} distribution."


def _has_random_effects(fit: Fit) -> bool:
    return any(fitted.batch.layout.effects for fitted in fit._fitted)


def _structure(values: Values) -> Iterator[str]:
    fit = values.fits[0]
    by = [key for key in fit._keys if key not in fit._settings.vary]
    apart = f", separately for each {listed(by)}" if by and count_data_sets(fit) > 1 else ""
    if free := spelt_out(estimated(values)):
        yield f"We estimated {series(free)}{apart}."
    if known := spelt_out(assumed(values)):
        yield f"We assumed {series(known)}."
    for name in fit._settings.vary:
        levels = amount(fit.statistics[name].unique().tolist())
        yield f"We repeated the fit for each choice of {noun(name)}: {levels}."
    # The variants have sentences of their own.
    given = other_settings(values).items()
    if said := series(clauses({n: own for n, own in given if n not in ("family", "log_linear")})):
        yield (
            f"{said[0].upper()}{said[1:]}." if said.startswith("the ") else f"In this fit, {said}."
        )
    yield from _variants(values)


def _estimation(fits: Sequence[Fit]) -> Iterator[str]:
    if any(shared_option(fit.model, "priors") for fit in fits):
        yield "Estimates maximise the likelihood times the priors, and so are penalised."
    else:
        yield "Estimates are by maximum likelihood."
    if any(map(_has_random_effects, fits)):
        yield (
            "Random effects were normal on the link scale, and were integrated out by the Laplace "
            "approximation (Skaug and Fournier 2006)."
        )


def _overdispersion(c_hat: float | str | None, source: str = "") -> Iterator[str]:
    if isinstance(c_hat, str):
        yield f"Overdispersion (c-hat) was estimated{source} by {C_HATS[c_hat]}."
    if c_hat is not None:
        given = "" if isinstance(c_hat, str) else f" = {c_hat:g}"
        yield f"Variances were multiplied by c-hat{given}{'' if given else ' where it exceeded 1'}."


def _intervals(fit: Fit) -> str:
    settings, level = fit._settings, f"{100 * fit._settings.level:g}%"
    if settings.intervals == "bootstrap":
        return (
            f"The {level} intervals are from {settings.replicates:,} parametric bootstrap samples."
        )
    used = interval_methods(fit.estimates)
    ways = {
        "wald": "Wald intervals on the link scale",
        "profile": "profile-likelihood intervals",
        "integrated": "intervals integrated over the standard deviations of the random effects",
    }
    said = [text for method, text in ways.items() if method in used]
    if "integrated" in used:
        return f"We give {level} {ways['integrated']}, and profile intervals for those themselves."
    if {"wald", "profile"} <= used:
        said[1] += " where those were unreliable"
    return f"We give {level} {', or '.join(said)}." if said else ""


def _of_fit(fit: Fit) -> Iterator[str]:
    yield f"We fitted {_models([fit.model])}."
    yield _data(fit)
    yield from _structure(values_of(fit))
    if given := priors(values_of(fit)):
        yield f"The priors were {listed(given)}."
    yield from _estimation([fit])
    yield _intervals(fit)
    yield from _overdispersion(fit._settings.c_hat)
    if fit.goodness["pooled_p_value"].notna().any():
        yield (
            "Goodness of fit was tested by Pearson's chi-square, with cells pooled until each "
            "expected at least 2."
        )


def _of_posterior(posterior: Posterior) -> Iterator[str]:
    fit, sampling = posterior._fit, posterior._sampling
    yield f"We fitted {_models([fit.model])}."
    yield _data(fit)
    yield from _structure(posterior_values(posterior))
    if _has_random_effects(fit):
        yield "Random effects were normal on the link scale."
    each = [f"{name} ~ {prior}" for name, prior, _ in posterior._shown_priors().to_numpy()]
    yield f"The priors were {listed(each)}."
    yield (
        "We sampled the posterior with the No-U-Turn Sampler (Hoffman and Gelman 2014), in "
        f"{counted(sampling.chains, 'chain')} of {counted(sampling.draws, 'draw')} after warm-up, "
        f"and give medians with central {100 * fit._settings.level:g}% credible intervals. "
        "Convergence was judged by divergences, and by the rank-normalised R-hat and effective "
        "sample size (Vehtari et al. 2021). Fit was judged by a posterior predictive check of the "
        "Freeman-Tukey distance."
    )


def _of_comparison(comparison: Comparison) -> Iterator[str]:
    fits, by = list(comparison._fits.values()), criterion(comparison)
    yield f"We fitted {_models([fit.model for fit in fits])}."
    yield _data(fits[0])
    each = [
        f"({at}) {listed(spelt_out(estimated(values_of(fit)))) or name}"
        + "".join(f", {text}" for text in _own_assumptions(comparison, fit))
        for at, (name, fit) in enumerate(
            zip(described(comparison.fits).values(), fits, strict=True), 1
        )
    ]
    yield f"The {len(fits)} candidate models estimated: {'; '.join(each)}."
    values, shared = values_of(fits[0]), shared_assumptions(comparison)
    if known := [text for text in (*assumed(values), *priors(values)) if text in shared]:
        yield f"All assumed {series(spelt_out(known))}."
    differing = _differing(comparison)
    if alike := clauses({n: v for n, v in other_settings(values).items() if n not in differing}):
        yield f"In all, {series(alike)}."
    yield from dict.fromkeys(text for fit in fits for text in _variants(values_of(fit)))
    yield from _estimation(fits)
    yield from _overdispersion(comparison._c_hat, " from the largest model")
    yield (
        f"Models were ranked by {by}, and estimates were averaged by {by} weight, with "
        "unconditional standard errors (Burnham and Anderson 2002)."
    )
    if "profile" in interval_methods(comparison.averages):
        yield (
            "Where a model needed a profile-likelihood interval, the average has the "
            "model-averaged tail area interval (Fletcher and Turek 2012)."
        )


def _own_assumptions(comparison: Comparison, fit: Fit) -> list[str]:
    values, shared = values_of(fit), shared_assumptions(comparison)
    known = [text for text in (*assumed(values), *priors(values)) if text not in shared]
    said = [f"assuming {listed(spelt_out(known))}"] if known else []
    differing = _differing(comparison)
    own = {n: v for n, v in other_settings(values).items() if n in differing}
    return said + [f"where {text}" for text in clauses(own)]


def _differing(comparison: Comparison) -> list[str]:
    """The options that not every model has at one value."""
    each = [other_settings(values_of(fit)) for fit in comparison._fits.values()]
    names = dict.fromkeys(name for own in each for name in own)
    return [name for name in names if len({amount(own.get(name)) for own in each}) > 1]


def _of_study(result: Simulation | Design) -> Iterator[str]:
    plans, study = result._plans, result.study
    models = [model.analysis.model for plan in plans for model in plan.job.models]
    yield f"We studied {_models(models)}."
    yield from setting_of_study(result)
    searched = isinstance(result, Design) and bool(result._found)
    if isinstance(result, Design):
        yield "Standard errors and power were approximated from the expected information."
    if isinstance(result, Design) and searched:
        yield from search(result)
    if searched or isinstance(result, Simulation):
        what = "the chosen design" if searched else "each scenario"
        method = "maximum likelihood"
        if any(shared_option(model, "priors") for model in models):
            method += ", penalised where a model had priors"
        yield (
            f"We simulated {counted(study.replicates, 'data set')} of {what} ({seeds(plans)}) and "
            f"fitted each by {method}. Performance measures and their Monte Carlo "
            "standard errors follow Morris et al. (2019)."
        )


def methods(result: Result) -> str:
    if isinstance(result, Fit):
        said = _of_fit(result)
    elif isinstance(result, Posterior):
        said = _of_posterior(result)
    elif isinstance(result, Comparison):
        said = _of_comparison(result)
    else:
        said = _of_study(result)
    return " ".join(filter(None, [*said, SOFTWARE]))
