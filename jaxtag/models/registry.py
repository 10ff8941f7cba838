"""The models by the name that the command line and study files use."""

from importlib import import_module
from typing import TYPE_CHECKING

from jaxtag.errors import InputError, suggest

if TYPE_CHECKING:
    from jaxtag.models.base import Model

KINDS = {
    "single-release": "SingleRelease",
    "rates": "Rates",
    "brownie": "Brownie",
    "selectivity": "Selectivity",
    "reporting": "Reporting",
    "tag-loss": "TagLoss",
    "holding": "Holding",
    "exploitation": "Exploitation",
    "stock-size": "StockSize",
    "migration": "Migration",
}


def unknown_kind(kind: object) -> InputError:
    return InputError(f"There is no kind of model called {kind!r}. {suggest(kind, KINDS)}")


def model_class(kind: str) -> "type[Model]":
    if not isinstance(kind, str) or kind not in KINDS:
        raise unknown_kind(kind)
    return getattr(import_module("jaxtag"), KINDS[kind])  # type: ignore[no-any-return]
