"""Installed fonts for names in scripts that Matplotlib's own font lacks, such as Chinese or Devanagari."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import cache

from matplotlib import font_manager
from matplotlib.figure import Figure
from matplotlib.text import Text

from sixport_daq.core.errors import warn


def _lacking(path: str, characters: frozenset[str]) -> frozenset[str]:
    font = font_manager.get_font(path)
    return frozenset(one for one in characters if not font.get_char_index(ord(one)))


@cache
def _families(characters: frozenset[str]) -> tuple[list[str], frozenset[str]]:
    """Installed families that have these characters, the fullest first, and the characters that none has."""
    has = {}
    # Matplotlib's own list of fonts dates from its first run, and misses those that were installed since.
    for path in sorted(font_manager.findSystemFonts()):
        with suppress(OSError, RuntimeError):  # a damaged font, or one of bitmaps alone
            if (found := characters - _lacking(path, characters)) and font_manager.get_font(path).scalable:
                has[path] = found
    families = []
    while path := max(
        (path for path in has if has[path] & characters), key=lambda p: len(has[p] & characters), default=""
    ):
        with suppress(OSError, RuntimeError):
            font_manager.fontManager.addfont(path)
            families.append(font_manager.get_font(path).family_name)
            characters -= has[path]
        del has[path]
    return families, characters


@contextmanager
def legible(figure: Figure) -> Iterator[None]:
    """Give each text the fonts that it needs, while the figure is rendered."""
    texts = [text for text in figure.findobj(Text) if not text.get_text().isascii()]
    needed = frozenset(one for text in texts for one in text.get_text() if one.isprintable())
    lacking = _lacking(font_manager.findfont(font_manager.FontProperties()), needed)
    families, missing = _families(lacking) if lacking else ([], lacking)
    for text in texts if families else ():
        text.set_fontfamily(list(dict.fromkeys([*text.get_fontfamily(), *families])))
    if missing:
        shown = "".join(sorted(missing)[:8])
        warn(f"no installed font has {shown!r}, so the picture shows boxes. Install one, such as Noto.")
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing|Matplotlib currently does not support", UserWarning)
        yield
