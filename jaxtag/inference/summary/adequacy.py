"""How well a model fits its counts, in words."""

import numpy as np
import pandas as pd

from jaxtag.inference.labels import keys_before
from jaxtag.inference.notes import CLEAR, p_values_of_fit
from jaxtag.inference.summary.numerals import label, p_is
from jaxtag.inference.summary.results import Fitted
from jaxtag.models.base import OVERDISPERSED, shared_option

#: Below this P value, and above `CLEAR`, the evidence against a model is called weak.
DOUBTFUL = 0.05
UNTESTED = "There are too few counts to test the fit."
SATURATED = "The model has a parameter for each count, so its fit cannot be tested."


def _p_values(fit: Fitted) -> np.ndarray:
    found = np.concatenate([p_values_of_fit(fitted) for fitted in fit._fitted])
    return np.asarray(found[~np.isnan(found)])


def is_saturated(fit: Fitted) -> bool:
    """Whether the model reproduces its counts, whatever they are, so that residuals say nothing."""
    if fit._is_of_draws or not fit.statistics["df"].eq(0).all():
        return False
    return bool(fit.cells["deviance_residual"].abs().max() < 1e-3)


def judged(p: float) -> str:
    if p < CLEAR:
        return "The model fits these data poorly"
    return f"There is {'weak' if p < DOUBTFUL else 'no'} evidence of lack of fit"


def verdict(fit: Fitted) -> str:
    """One short sentence, for the finding. It is empty where nothing was fitted."""
    p = _p_values(fit)
    if not len(p):
        if fit.statistics["loglik"].isna().all():
            return ""
        return SATURATED if is_saturated(fit) else UNTESTED
    if len(fit.statistics) == 1:
        allowed = p[0] < CLEAR and fit._settings.c_hat and fit.statistics["c_hat"].iloc[0] > 1
        widened = ", and the intervals are widened to allow for it" if allowed else ""
        return f"{judged(p[0])} ({p_is(p[0])}){widened}."
    failed = int((p < CLEAR).sum())
    chance = (
        f", where chance would give about {CLEAR * len(p):,.0f}" if failed and len(p) > 50 else ""
    )
    return (
        f"{f'{failed:,}' if failed else 'None'} of the {len(p):,} fits that can be tested "
        f"{'show' if failed > 1 else 'shows'} lack of fit at P < {CLEAR}{chance}."
    )


def _of_one(fit: Fitted) -> list[str]:
    test, (p,) = fit.goodness.iloc[0], _p_values(fit)
    said = [f"{judged(p)}."]
    if not pd.isna(test["pooled_p_value"]):
        said.append(
            f"With sparse cells pooled, chi-square is {test['pooled_chi_square']:.1f} on "
            f"{test['pooled_df']:.0f} degrees of freedom ({p_is(test['pooled_p_value'])})."
        )
    if not np.isclose(p, test["pooled_p_value"], rtol=1e-6, atol=0):
        said.append(f"With sparse rows pooled too, {p_is(p)}.")
    if not pd.isna(test["bootstrap_p_value"]):
        said.append(f"A parametric bootstrap gives {p_is(test['bootstrap_p_value'])}.")
    return said


def _overdispersion(fit: Fitted) -> list[str]:
    method = fit._settings.c_hat
    if (family := shared_option(fit.model, "family")) in OVERDISPERSED:
        return [f"The {family} family allows for overdispersion, and so does the test."]
    c_hat = (fit.goodness["c_hat_auto"] if method is None else fit.statistics["c_hat"]).dropna()
    if c_hat.empty:
        return []
    size = f"{'is' if len(fit.statistics) == 1 else 'has a median of'} {c_hat.median():.2f}"
    scaled = method is not None and c_hat.max() > 1
    effect = "are widened by its square root" if scaled else "are not scaled by it"
    return [f"Overdispersion (c-hat, 1 if there is none) {size}, and standard errors {effect}."]


def _residuals(fit: Fitted) -> list[str]:
    cells = fit.cells.dropna(subset="deviance_residual")
    if cells.empty or not (fit.statistics["df"] > 0).any():
        return []
    sizes = cells["deviance_residual"].abs()
    worst = cells.loc[sizes.idxmax()]
    keys = (key for key in keys_before(cells, "observed") if cells[key].nunique() > 1)
    where = ", ".join(f"{key} {label(worst[key])}" for key in keys if not pd.isna(worst[key]))
    large = int((sizes > 2).sum())
    return [
        f"Of {len(sizes):,} deviance residuals, {f'{large:,}' if large else 'none'} "
        f"{'lie' if large > 1 else 'lies'} beyond ±2, where about 5% would by chance.",
        f"The largest is {worst['deviance_residual']:.1f}, with {worst['observed']:,.0f} observed "
        f"and {worst['expected']:,.1f} expected" + (f" ({where})." if where else "."),
    ]


def adequacy(fit: Fitted) -> list[str]:
    """The report's fuller account: the test, the overdispersion and the residuals."""
    single = len(fit.statistics) == 1 and len(_p_values(fit))
    said = _of_one(fit) if single else [verdict(fit) or "No fit has an answer to judge."]
    return [*said, *_overdispersion(fit), *([] if fit._is_of_draws else _residuals(fit))]
