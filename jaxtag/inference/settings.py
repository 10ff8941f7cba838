"""The arguments of `fit`, and their parsers, which studies share."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from jaxtag.errors import InputError
from jaxtag.models.base import OVERDISPERSED, Model, shared_option
from jaxtag.models.options import choice, number

C_HATS = ("pearson", "deviance", "fletcher", "bootstrap")
SEED = number(0, 2**53, whole=True)
THREADS = number(1, 1024, whole=True)


def _given_c_hat(value: Any) -> float:
    """Underdispersion is taken to be chance, and never narrows an interval."""
    return max(float(number(1e-6)(value)), 1.0)


C_HAT = choice("auto", *C_HATS, otherwise=_given_c_hat)


def parse_level(value: Any) -> float:
    # The first check explains a percentage.
    return float(number(0.01, 0.999999)(number(0, 1)(value)))


def c_hat_for(model: Model, c_hat: Any, intervals: str) -> Any:
    """The c-hat in use. Refuses what does not go with the model's family or its priors."""
    if shared_option(model, "priors") and "bootstrap" in (intervals, c_hat):
        raise InputError(
            "The bootstrap redraws the counts and not the priors, so it would leave out their "
            'uncertainty. Use intervals and a c-hat of "auto", or sample the posterior.'
        )
    if shared_option(model, "family") not in OVERDISPERSED:
        return model.default_c_hat if c_hat is None else c_hat
    if c_hat not in (None, 1):
        raise InputError(
            f"family = {model.family!r} estimates the overdispersion, and c_hat would count it "
            "twice. Give one of them."
        )
    return None


@dataclass(frozen=True)
class Settings:
    """How a batch is fitted, and how its errors and intervals are made."""

    by: tuple[str, ...] = ()
    vary: Mapping[str, Sequence[Any]] = field(default_factory=dict)
    derive: Mapping[str, Any] = field(default_factory=dict)
    intervals: str = "auto"
    level: float = 0.95
    c_hat: float | str | None = None
    solver: str = "newton"
    replicates: int = 1000
    seed: int = 0
    threads: int | None = None
    c_hat_block: tuple[str, int | None] | None = None

    @property
    def resamples(self) -> bool:
        return "bootstrap" in (self.intervals, self.c_hat)

    @property
    def about_intervals(self) -> str:
        """Such as "95% Wald intervals"."""
        method = {"wald": "Wald", "auto": "Wald or profile"}.get(self.intervals, self.intervals)
        return f"{100 * self.level:g}% {method} intervals"
