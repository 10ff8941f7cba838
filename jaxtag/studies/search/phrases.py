"""A study's settings as they read in a sentence."""

import re

#: What follows the number, for the settings that count something.
COUNTED = {
    "design.released": "tags per release",
    "design.high_reward": "high-reward tags per release",
    "design.planted": "planted tags",
    "design.cohorts": "yearly releases",
    "design.experiments": "experiments",
    "design.years": "years",
    "design.held": "fish held",
    "design.returns": "returns",
    "design.days_at_liberty": "days at liberty",
    "design.scale": "times the releases",
}
#: The word that tells a parameter of the truth from the same one in the fitted model.
WHOSE = {"truth": "true", "model": "assumed"}


def heading(path: str) -> str:
    """The name of a setting above a column. Spaces let it wrap on a phone."""
    section, _, name = path.partition(".")
    if section != "design" or not name:
        return path
    return name.replace("high_reward", "high-reward").replace("_", " ")


def phrase(path: str, value: str, *, high_rewards: bool = False) -> str:
    """For instance "1,200 tags per release" or "true M = 0.2".

    In a design with `high_rewards`, `released` counts only the standard tags.
    """
    if re.fullmatch(r"\d+(\.\d+)?", value):
        number = float(value)
        if path == "design.double_fraction":
            return f"{100 * number:.10g}% double-tagged"
        if path == "design.high_reward_fraction":
            return f"{100 * number:.10g} high-reward per 100 standard"
        if words := COUNTED.get(path):
            if number == 1 and path != "design.scale":
                words = re.sub(r"s\b", "", words, count=1)
            standard = "standard " * (high_rewards and path == "design.released")
            return f"{number:,.10g} {standard}{words}"
    section, _, name = path.partition(".")
    if name and section in WHOSE:
        return f"{WHOSE[section]} {name} = {value}"
    return f"{name if name and section == 'design' else path} = {value}"
