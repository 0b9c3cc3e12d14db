"""The densities' names in pictures, each in a font that has its characters."""

from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

from matplotlib import font_manager
from matplotlib.ft2font import FT2Font

from fenicsbary.errors import warn
from fenicsbary.formats.text import printable
from fenicsbary.pictures.snapshots import Snapshots
from fenicsbary.pictures.style import COLOURS


@dataclass(frozen=True)
class Label:
    text: str
    font: Path


def labels(series: Snapshots) -> list[Label]:
    """Of the densities that are drawn: one for each colour. A name that no font can show gives way to its number."""
    usual, found, missing = Path(font_manager.findfont(font_manager.FontProperties())), [], []
    for number, name in enumerate(series.summary["names"][: len(COLOURS)], 1):
        text = f"density {name}" if name == str(number) else printable(name)
        text = text if len(text) <= 22 else text[:21] + "…"
        if font := usual if _shows(usual, text) else next((f for f in _installed() if _shows(f, text)), None):
            found.append(Label(text, font))
        else:
            found.append(Label(f"density {number}", usual))
            missing.append(f'"{name}" as "density {number}"')
    if missing:
        warn(
            f"no installed font has all the characters of a name, so the pictures show {', '.join(missing)}.\n"
            "  Install one (on Debian: fonts-noto-cjk or fonts-noto-core) and draw again, or change the name."
        )
    return found


def _installed() -> list[Path]:
    """Regular faces first. The system is asked too, since Matplotlib's list lacks the fonts that came after it."""
    files = {*font_manager.findSystemFonts(), *(entry.fname for entry in font_manager.fontManager.ttflist)}
    return sorted(map(Path, files), key=lambda file: ("regular" not in file.name.lower(), len(file.name), file))


def _shows(file: Path, text: str) -> bool:
    with suppress(OSError, RuntimeError):
        font = FT2Font(str(file))
        # The Last Resort font has a placeholder for every character.
        is_real = font.scalable and "lastresort" not in font.family_name.replace(" ", "").lower()
        return bool(is_real) and all(font.get_char_index(ord(character)) for character in text)
    return False
