"""Two and three dimensions: a strip of panels for each density, from its input to the barycenter or its target."""

from functools import partial
from io import BytesIO
from pathlib import Path
from typing import Any

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import Normalize
from matplotlib.figure import Figure
from PIL import Image, ImageDraw, ImageFont

from fenicsbary.pictures.labels import labels
from fenicsbary.pictures.painter import Shot, paint
from fenicsbary.pictures.raster import MOST_VOXELS
from fenicsbary.pictures.snapshots import Snapshots
from fenicsbary.pictures.style import (
    BARYCENTER,
    COLOURMAP,
    COLOURS,
    INK,
    PLAIN,
    Rgb,
    caption,
    sheet,
    shown_frames,
    shown_steps,
    tidy,
    write_gif,
)

SMALL, LARGE = 260, 520  # the longer side of a panel, in pixels


class Strips:
    """All panels are painted at once, since starting a renderer costs more than they do."""

    def __init__(self, series: Snapshots, animated: bool) -> None:
        series = series.thumbnail(MOST_VOXELS)
        self.series, self.labels = series, labels(series)
        self.has_barycenter = "barycenter" in series
        # Every path ends at the barycenter, which is drawn once.
        self.steps = shown_steps(series)[: -1 if self.has_barycenter else None]
        self.frames = shown_frames(series, 11 if series.dimension == 3 else 21) if animated else []
        shots = (
            {"barycenter": Shot(lambda: series["barycenter"], LARGE, BARYCENTER, False)} if self.has_barycenter else {}
        )
        for i, colour in enumerate(COLOURS[: len(self.labels)]):
            for step in self.steps:
                name, is_input = f"rho/{i}/{step}", series.times[step] in (0, 1)
                shots[name] = Shot(partial(series.__getitem__, name), SMALL, colour, is_input)
        weights = series["weights"]
        top = max(_bright(shot.values(), weights) for shot in shots.values()) if series.dimension < 3 else 1.0
        self.moving = "frame" if "frames" in series else "rho"  # Large runs have only their snapshots.
        for i, colour in enumerate(COLOURS[: len(self.labels)]):
            for n in self.frames:
                shots.setdefault(f"{self.moving}/{i}/{n}", Shot(partial(series.frame, i, n), SMALL, colour, False))
        self.painting = paint(series, list(shots.values()), top or 1.0)
        self.panels = dict(zip(shots, self.painting.panels))

    def overview(self) -> Figure:
        """Laid out in inches from the top left corner."""
        rows, columns, (pixels_high, pixels_wide, _) = len(self.labels), len(self.steps), self.panels["rho/0/0"].shape
        aspect, gap, left, top, bottom = pixels_high / pixels_wide, 0.07, 0.45, 0.85, 0.3
        wide = min(1.65 / min(aspect, 1) ** 0.35, 2.4 / aspect)
        high = wide * aspect
        pitch, stride = max(high, 0.6) + gap, max(wide, 0.6) + gap
        strips_high, strips_right = rows * pitch - gap, left + columns * stride
        large_wide = min(max(strips_high, 2.4) / aspect, 4.6) if self.has_barycenter else 0
        body = max(strips_high, large_wide * aspect, 1.2)
        right = strips_right + (large_wide + 0.2 if self.has_barycenter else 0)
        width, height = max(right + (0.3 if self.painting.top is None else 1.05), 6.5), top + body + bottom
        figure = sheet(width, height)

        def place(x: float, y: float, w: float, h: float) -> Axes:
            """Centred on the height y."""
            return figure.add_axes((x / width, 1 - (y + h / 2) / height, w / width, h / height))

        def write(x: float, y: float, text: str, **style: object) -> None:
            options: dict[str, Any] = {"ha": "center", "va": "center"} | PLAIN | style
            figure.text(x / width, 1 - y / height, text, **options)

        def show(panel: Rgb, x: float, y: float, w: float) -> None:
            axes = place(x, y, w, w * aspect)
            axes.imshow(panel, aspect="auto", origin="upper", interpolation="antialiased")
            axes.set_axis_off()

        middle = top + body / 2
        first = middle - strips_high / 2
        write(left, 0.3, caption(self.series), ha="left", size=11)
        for column, step in enumerate(self.steps):
            t, x = self.series.times[step], left + column * stride
            write(x + wide / 2, first - 0.15, {0: "input", 1: "target"}.get(t, f"t = {t:.3g}"), size=10)
            for i in range(rows):
                show(self.panels[f"rho/{i}/{step}"], x, first + (i + 0.5) * pitch - gap / 2, wide)
        for i, label in enumerate(self.labels):
            size = min(10, max(5, 115 * pitch / len(label.text)))
            write(
                left - 0.17,
                first + (i + 0.5) * pitch - gap / 2,
                label.text,
                fontproperties=label.font,
                rotation=90,
                size=size,
            )
        if self.has_barycenter:
            x = strips_right + 0.15
            show(self.panels["barycenter"], x, middle, large_wide)
            write(x + large_wide / 2, middle - large_wide * aspect / 2 - 0.15, "barycenter", size=11, weight="bold")
        if self.painting.top is not None:
            scale = ScalarMappable(Normalize(0, self.painting.top), COLOURMAP)
            bar = figure.colorbar(scale, place(right + 0.1, middle, 0.12, min(body, 3)), format="%.3g")
            bar.ax.spines["outline"].set_visible(False)
            tidy(bar.ax)
        write(left, height - 0.15, self.painting.note, ha="left", size=8)
        return figure

    def animate(self, file: BytesIO) -> None:
        font = ImageFont.truetype(Path(matplotlib.get_data_path(), "fonts", "ttf", "DejaVuSans.ttf"), 15)
        fonts = [ImageFont.truetype(label.font, 15) for label in self.labels]
        high, wide, _ = self.panels["rho/0/0"].shape
        columns = len(self.labels) if len(self.labels) <= 4 else -(-len(self.labels) // 2)
        stride, pitch, frames = max(wide, 120) + 10, high + 34, []
        for number in self.frames:
            frame = Image.new("RGB", (columns * stride + 10, -(-len(self.labels) // columns) * pitch + 32), "white")
            pen = ImageDraw.Draw(frame)
            for i, label in enumerate(self.labels):
                x, y = 10 + i % columns * stride, 30 + i // columns * pitch
                frame.paste(Image.fromarray(self.panels[f"{self.moving}/{i}/{number}"]), (x, y))
                pen.text((x + wide / 2, y - 8), label.text, INK, fonts[i], "ms")
            pen.text((10, frame.height - 11), f"t = {self.series.frame_times[number]:.2f}", INK, font, "ls")
            frames.append(frame)
        write_gif(file, frames)


def _bright(values: np.ndarray, weights: np.ndarray) -> float:
    """The density that 3% of the mass exceeds, so that one spike does not wash out the picture."""
    if not values.any():
        return 0.0
    # Points drawn at even steps of the mass: sorting them all would take longer than the picture.
    mass = np.cumsum(values * weights)
    return float(np.quantile(values[np.searchsorted(mass, mass[-1] * (np.arange(4999) + 0.5) / 4999)], 0.97))
