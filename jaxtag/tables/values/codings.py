"""What the codes of a column seem to mean, judged by its header and its words together.

Whole words speak for themselves. Letters, yes and no, and numbers could mean anything, so they
count only under a header that says what they are. This is evidence for a warning, and no more.
"""

import re
from collections.abc import Sequence

from jaxtag.tables.values.headers import key
from jaxtag.tables.values.vocabulary import choice_of, is_alive, is_dead, is_unknown

#: For each thing that a column may tell, its usual state and the other one.
STATES = {
    "fate": ("harvested", "released"),
    "reward": ("standard", "high"),
    "tags": ("single", "double"),
    "life": ("dead", "alive"),
}
#: Headers that say what a column tells.
TOPICS = {
    "fate": re.compile(r"fate|disposition|^(action|outcome)$"),
    "reward": re.compile(r"reward|bounty|prize|payout|tag_(value|amount|worth)"),
    "tags": re.compile(r"^((n|no|num|number)_(of_)?tags|tag_count|tag_type|tagging)$"),
    "life": re.compile(r"(^|_)(status|state|cond|condition|outcome|found|alive|live|dead)(_|$)"),
}
#: The short codes that count under such a header, beyond those that the reader knows.
_SHORT = {
    "tags": {"1": "single", "s": "single", "2": "double", "d": "double"},
    "life": {"a": "alive", "l": "alive", "d": "dead"},
}
#: Headers that ask a question, by the state that yes stands for.
_QUESTIONS = {
    "harvested": "kept|keep|harvest(ed)?|retained|killed|landed",
    "released": "(re_?)?released?(_alive)?|let_go|catch_(and_)?release",
    "standard": "(standard|low)_(reward|value)",
    "high": "high(_?(reward|value))?|hr|reward",
    "single": "single",
    "double": "double|dbl|second|two",
    "dead": "(found_)?dead|died",
    "alive": "(found_)?alive|live",
}
_QUESTION = "(is_|was_|has_)?(fish_)?({})(_?tag(s|ged)?)?(_(y_?n|yes_no|flag|0_1|1_0))?"
_ANSWERS = dict.fromkeys(["y", "yes", "t", "true", "1", "x"], True)
_ANSWERS |= dict.fromkeys(["n", "no", "f", "false", "0"], False)


def _answers(topic: str, header: str, words: Sequence[str]) -> dict[str, str]:
    answers = {word: _ANSWERS[key(word)] for word in words if key(word) in _ANSWERS}
    if all(word in answers or is_unknown(word) for word in words):
        for yes, no in (STATES[topic], STATES[topic][::-1]):
            if re.fullmatch(_QUESTION.format(_QUESTIONS[yes]), key(header)):
                return {word: yes if answer else no for word, answer in answers.items()}
    return {}


def _state(topic: str, word: str) -> str | None:
    if topic == "life":
        return "dead" if is_dead(word) else "alive" if is_alive(word) else None
    return choice_of(re.sub(r"[ _-]tag(s|ged)?$", "", word, flags=re.IGNORECASE), STATES[topic])


def states_in(topic: str, header: str, words: Sequence[str]) -> dict[str, str]:
    """The state that each word stands for, among those that seem to stand for one."""
    if answers := _answers(topic, header, words):
        return answers
    is_named = TOPICS[topic].search(key(header))
    states = {word: _state(topic, word) for word in words if len(word) > 1 or is_named}
    # A and D among B and C are grades, and 1 and 2 as types of tag are makes.
    short = _SHORT.get(topic, {})
    if is_named and all(states[w] or key(w) in short or is_unknown(w) for w in words):
        if key(header) != "tag_type" or not any(word.isdecimal() for word in words):
            states = {word: states[word] or short.get(key(word)) for word in words}
    return {word: state for word, state in states.items() if state}
