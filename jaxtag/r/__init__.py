"""Use from R: `jaxtag.R` is R's half of the interface, and `bridge` is Python's."""

from pathlib import Path


def r_file() -> str:
    """The path of the R script that defines `jt`.

    In R, ``source(reticulate::import("jaxtag")$r_file())``.
    """
    return str(Path(__file__).with_name("jaxtag.R"))
