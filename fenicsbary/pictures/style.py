"""What all pictures share. Nothing here touches pyplot or rcParams."""

from collections.abc import Sequence
from io import BytesIO
from typing import Any

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.colors import LinearSegmentedColormap
from matplotlib.figure import Figure
from numpy.typing import NDArray
from PIL import Image

from fenicsbary.pictures.snapshots import Snapshots

Rgb = NDArray[np.uint8]  # (row, column, RGB)

# Magma reversed, from a neutral ground that takes shading well, and stopping short of black.
COLOURMAP = LinearSegmentedColormap.from_list(
    "density", ["#f3f1ec", "#fde3a7", *matplotlib.colormaps["magma_r"](np.linspace(0.2, 0.88, 7))]
)
COLOURS = ("#3f7fbf", "#f0993a", "#3fa37c", "#8e6bbf", "#a6763f", "#d977b8", "#4fb3c4", "#a3a83b")
BARYCENTER, OBSTACLE, INK, FAINT = "#d1405c", "#8793a1", "#22262b", "#c9ced6"
# Users' names are text, whatever signs they hold.
PLAIN: dict[str, Any] = {"parse_math": False, "usetex": False, "color": INK}
DPI = 110


class Sheet(Figure):
    """A figure that a notebook shows without pyplot."""

    def _repr_png_(self) -> bytes:
        self.savefig(content := BytesIO(), format="png")
        return content.getvalue()


def sheet(width: float, height: float) -> Sheet:
    figure = Sheet((width, height), DPI, facecolor="white")
    FigureCanvasAgg(figure)
    return figure


def tidy(axes: Axes) -> None:
    axes.spines[["top", "right"]].set_visible(False)
    axes.spines[["left", "bottom"]].set_color(OBSTACLE)
    axes.tick_params(color=OBSTACLE, labelcolor=INK, labelsize=9)


def caption(series: Snapshots) -> str:
    summary = series.summary
    key = "objective" if summary["distance"] is None else "distance"
    count = summary["iterations"]
    ending = "converged in" if summary["status"] == "converged" else "stopped after"
    parts = [f"{key} {np.float64(summary[key]):.5g}", f"{ending} {count} iteration{'s' * (count != 1)}"]
    if len(summary["names"]) > len(COLOURS):
        parts.append(f"{len(COLOURS)} of {len(summary['names'])} densities shown")
    return "  ·  ".join(parts)


def shown_steps(series: Snapshots) -> list[int]:
    """At most six snapshots, with both ends."""
    return [int(step) for step in np.unique(np.linspace(0, len(series.times) - 1, 6).round())]


def shown_frames(series: Snapshots, most: int) -> list[int]:
    return [int(frame) for frame in np.unique(np.linspace(0, len(series.frame_times) - 1, most).round())]


def write_gif(file: BytesIO, frames: Sequence[Image.Image]) -> None:
    """Two seconds of motion, with a rest at each end. One palette for all frames keeps them from flickering."""
    sample = np.concatenate([np.asarray(frames[i])[::2, ::2] for i in (0, len(frames) // 2, -1)])
    palette = Image.fromarray(sample).quantize(255, Image.Quantize.MAXCOVERAGE)
    first, *rest = (frame.quantize(palette=palette, dither=Image.Dither.NONE) for frame in frames)
    # Pillow takes a colour near white for the page.
    colours = np.reshape(first.getpalette() or [], (-1, 3)).astype(np.uint8)
    colours[np.asarray(first)[0, 0]] = 255
    for frame in (first, *rest):
        frame.putpalette(colours.tobytes())
    durations = [700, *[2000 // len(frames)] * (len(frames) - 2), 1400]
    first.save(file, "GIF", save_all=True, append_images=rest, duration=durations, loop=0, optimize=False)
