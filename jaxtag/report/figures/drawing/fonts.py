"""Fonts for the letters that matplotlib's own font lacks, from those that are installed."""

from functools import cache

from matplotlib import font_manager
from matplotlib.figure import Figure
from matplotlib.ft2font import FT2Font
from matplotlib.text import Text

FONT = "DejaVu Sans"


def _has(font: FT2Font, letter: str) -> bool:
    return font.get_char_index(ord(letter)) != 0


@cache
def _installed() -> list[str]:
    """Plain sans-serif faces first. matplotlib's own list may be out of date, so look anew."""

    def order(path: str) -> tuple[bool, bool, str]:
        name = path.lower()
        return (
            any(w in name for w in ("bold", "italic", "oblique", "mono")),
            "sans" not in name,
            name,
        )

    return sorted(font_manager.findSystemFonts(), key=order)


@cache
def family_with(letter: str) -> str | None:
    """The name of an installed font that has the letter."""
    for path in _installed():
        try:
            font = FT2Font(path)
            # macOS's Last Resort has a box for every letter.
            if not (_has(font, letter) and font.scalable) or "LastResort" in font.postscript_name:
                continue
            if all(known.fname != path for known in font_manager.fontManager.ttflist):
                font_manager.fontManager.addfont(path)
        except (OSError, RuntimeError):
            # A font that cannot be read is no reason to lose the figure.
            continue
        return str(font.family_name)
    return None


def supply_fonts(figure: Figure) -> None:
    """Give each text the further fonts that the figure's letters need."""
    texts = figure.findobj(Text)
    letters = {letter for text in texts for letter in text.get_text() if not letter.isascii()}
    own = font_manager.get_font(font_manager.findfont(FONT))
    families = (family_with(letter) for letter in sorted(letters) if not _has(own, letter))
    if further := list(dict.fromkeys(filter(None, families))):
        for text in texts:
            text.set_fontfamily([FONT, *further])
