"""The codes that agencies commonly use for fates, rewards, ages and unknown values."""

import re
import shlex
from collections.abc import Collection, Iterable

from jaxtag.tables.values.headers import key

#: Other words for each of the choices that a column may have, spelt as `key` spells them.
CHOICES = {
    "harvested": "harvest kept keep killed kill retained landed k h",
    "released": "release released_alive re_released rereleased catch_and_release rel r",
    "standard": "std low regular standard_reward low_reward non_reward",
    "high": "high_reward high_value hr",
    "died": "dead",
}
UNKNOWN = frozenset({"unk", "unkn", "unknown", "not_known", "u", "x", "xx", "xxxx"})

AGES = ("young", "adult")
_BANDING_YOUNG = (
    "young juvenile juv hy hatch_year hatching_year local l pullus pulli nestling chick"
)
_BANDING_ADULT = "adult ad ahy after_hatch_year after_hatching_year sy second_year asy ty aty"
#: Young animals are in their first year. EURING's odd codes from 5 and even ones from 4 are older,
#: and its 0 and 2 leave the age open.
AGE_CLASSES = {
    **dict.fromkeys(_BANDING_YOUNG.split(), 0),
    **dict.fromkeys(_BANDING_ADULT.split(), 1),
    **{f"euring_{code}": 0 for code in ("1", "1j", "3", "3j")},
    **{f"euring_{code}": 1 for code in (*map(str, range(4, 18)), "5j", *"abcdefgh")},
}

_MONEY = re.compile(r"(?:[a-z]{0,3} ?[$€£¥]?) ?(\d[\d,]*(?:\.\d+)?) ?(?:[$€£¥]|[a-z]{2,7})?", re.I)
_ALIVE = re.compile(r"(^|_)(alive|live|living|(re_?)?sight(ed|ing)|seen)(_|$)")
_DEAD = re.compile(r"(^|_)(dead|died|death|shot|killed|harvested|mortality)(_|$)")


def choice_of(word: str, choices: Collection[str]) -> str | None:
    """The choice that a word stands for, if it is a known one."""
    plain = key(word)
    for choice in choices:
        if word.lower().rstrip(".") == choice.lower() or plain in CHOICES.get(choice, "").split():
            return choice
    return None


def age_class(word: str) -> int | None:
    """0 for a code that means young, and 1 for adult."""
    return AGE_CLASSES.get(key(word))


def stands_for(word: str, meaning: str) -> bool:
    """Whether a word is a known code for one of jaxtag's own words."""
    if meaning in AGES:
        return age_class(word) == AGES.index(meaning)
    return meaning in CHOICES and choice_of(word, [meaning]) is not None


def is_unknown(word: str) -> bool:
    return key(word) in UNKNOWN or set(word) == {"?"}


def is_dead(word: str) -> bool:
    return _DEAD.search(key(word)) is not None


def is_alive(word: str) -> bool:
    return _ALIVE.search(key(word)) is not None and not is_dead(word)


def amounts(words: Iterable[str]) -> dict[str, float]:
    """The sum of money in each word, or nothing unless every word holds one."""
    found = {word: _MONEY.fullmatch(word) for word in words}
    if not all(found.values()):
        return {}
    return {word: float(match[1].replace(",", "")) for word, match in found.items() if match}


def how_to_recode(name: str, unknown: Collection[str], choices: Collection[str]) -> str:
    """Advice for a column with codes that are not known. Only sums of money are interpreted."""
    if name == "reward" and (money := amounts(unknown)) and len(money) <= 12:
        ordered = sorted(money, key=money.__getitem__)
        is_high = {w: money[w] > max(min(money.values()), max(money.values()) / 2) for w in ordered}
        pairs = ",".join(f"{word}:{'high' if is_high[word] else 'standard'}" for word in ordered)
        flag = shlex.quote(f"{name}={pairs}")
        return f"Say which rewards are high enough for all to be reported, as in --recode {flag}"
    pairs = ",".join(f"CODE:{choice}" for choice in list(choices)[:2])
    return f"Translate your codes with --recode {name}={pairs}, or give --ignore {name}"
