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
from matplotlib.image import BboxImage
from matplotlib.ticker import MaxNLocator
from matplotlib.transforms import Bbox, TransformedBbox
from PIL import Image, ImageDraw, ImageFont

from fenicsbary.pictures.dots import with_dots
from fenicsbary.pictures.labels import labels
from fenicsbary.pictures.painter import Shot, paint, scale_tops
from fenicsbary.pictures.raster import MOST_VOXELS
from fenicsbary.pictures.sharing import Share, alone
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
BAR = 1.6  # the shortest colour bar, in inches


class Strips:
    """All panels are painted at once, since the overview and the animation have the same view and colours."""

    def __init__(self, series: Snapshots, animated: bool, share: Share = alone) -> None:
        series = with_dots(series.thumbnail(MOST_VOXELS))
        self.series, self.labels = series, labels(series)
        self.has_barycenter = "barycenter" in series
        # Every path ends at the barycenter, which is drawn once.
        self.steps = shown_steps(series)[: -1 if self.has_barycenter else None]
        self.frames = shown_frames(series, 11 if series.dimension == 3 else 21) if animated else []
        shots = {}
        if self.has_barycenter:
            # It has a scale of its own, since a path that squeezes through a narrow place can be many times as dense.
            shots["barycenter"] = Shot(lambda: series["barycenter"], LARGE, BARYCENTER, False, "barycenter")
        for i, colour in enumerate(COLOURS[: len(self.labels)]):
            for step in self.steps:
                name, is_input = f"rho/{i}/{step}", series.times[step] in (0, 1)
                shots[name] = Shot(partial(series.__getitem__, name), SMALL, colour, is_input)
        bright = partial(_bright, weights=series["weights"])
        tops = scale_tops(list(shots.values()), bright, share) if series.dimension < 3 else {}
        if tops and "has_samples" in series:  # Dots are far denser than a picture that they turn into.
            ends = (bright(series[f"rho/0/{step}"]) for step in (0, len(series.times) - 1))
            tops["paths"] = min(tops["paths"], 3 * min(ends)) or 1.0
        self.moving = "frame" if "frames" in series else "rho"  # Large runs have only their snapshots.
        for i, colour in enumerate(COLOURS[: len(self.labels)]):
            for n in self.frames:
                shots.setdefault(f"{self.moving}/{i}/{n}", Shot(partial(series.frame, i, n), SMALL, colour, False))
        self.painting = paint(series, list(shots.values()), tops, share)
        self.panels = dict(zip(shots, self.painting.panels))

    def overview(self) -> Figure:
        """Laid out in inches from the top left corner."""
        rows, columns, (pixels_high, pixels_wide, _) = len(self.labels), len(self.steps), self.panels["rho/0/0"].shape
        aspect, gap, left, top, bottom = pixels_high / pixels_wide, 0.07, 0.45, 0.85, 0.3
        bars = 0.6 if self.painting.tops else 0
        wide = min(1.65 / min(aspect, 1) ** 0.35, 2.4 / aspect)
        high = wide * aspect
        pitch, stride = max(high, 0.6) + gap, max(wide, 0.6) + gap
        strips_high, strips_right = rows * pitch - gap, left + max(columns * stride, BAR + gap)
        large_wide = min(max(strips_high, 2.4) / aspect, 4.6) if self.has_barycenter else 0
        body = max(strips_high, large_wide * aspect, 1.2)
        large_room = max(large_wide, BAR)
        right = strips_right + (large_room + 0.2 if self.has_barycenter else 0)
        width, height = max(right + 0.3, 6.5), top + body + bars + bottom
        figure = sheet(width, height)

        def place(x: float, y: float, w: float, h: float) -> Axes:
            """Centred on the height y."""
            return figure.add_axes((x / width, 1 - (y + h / 2) / height, w / width, h / height))

        def write(x: float, y: float, text: str, **style: object) -> None:
            options: dict[str, Any] = {"ha": "center", "va": "center"} | PLAIN | style
            figure.text(x / width, 1 - y / height, text, **options)

        def show(panel: Rgb, x: float, y: float, w: float) -> None:
            """Without axes, which take longer to make than the panel."""
            box = Bbox.from_bounds(x / width, 1 - (y + w * aspect / 2) / height, w / width, w * aspect / height)
            image = BboxImage(TransformedBbox(box, figure.transFigure), origin="upper", interpolation="antialiased")
            image.set_data(panel)
            figure.add_artist(image)

        def colour_bar(scale: str, x: float, y: float, w: float) -> None:
            """Centred under the panels that it belongs to, which start at x, end at y and are w wide."""
            if scale in self.painting.tops:
                colours, length = ScalarMappable(Normalize(0, self.painting.tops[scale]), COLOURMAP), min(w, 3)
                axes = place(x + (w - length) / 2, y + 0.17, length, 0.11)
                figure.colorbar(colours, axes, orientation="horizontal", format="%.3g", ticks=MaxNLocator(4))
                axes.set_xlabel(
                    f"density of the {scale}" if self.has_barycenter else "density", size=9, labelpad=2, **PLAIN
                )
                axes.spines["outline"].set_visible(False)
                tidy(axes)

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
        colour_bar("paths", left, first + strips_high, strips_right - left - gap)
        if self.has_barycenter:
            x = strips_right + 0.15 + (large_room - large_wide) / 2
            show(self.panels["barycenter"], x, middle, large_wide)
            write(x + large_wide / 2, middle - large_wide * aspect / 2 - 0.15, "barycenter", size=11, weight="bold")
            colour_bar("barycenter", strips_right + 0.15, middle + large_wide * aspect / 2, large_room)
        write(left, height - 0.15, self.painting.note, ha="left", size=8)
        return figure

    def animate(self, file: BytesIO) -> None:
        font = ImageFont.truetype(Path(matplotlib.get_data_path(), "fonts", "ttf", "DejaVuSans.ttf"), 15)
        fonts = [ImageFont.truetype(label.font, 15) for label in self.labels]
        high, wide, _ = self.panels["rho/0/0"].shape
        count, tops = len(self.labels) + self.has_barycenter, self.painting.tops
        columns = count if count <= 5 else -(-count // 2)
        stride, pitch = max(wide, 120) + 10, high + (64 if tops else 34)
        corners = [((stride + 10 - wide) // 2 + i % columns * stride, 30 + i // columns * pitch) for i in range(count)]

        still = Image.new("RGB", (columns * stride + 10, -(-count // columns) * pitch + 32), "white")
        pen = ImageDraw.Draw(still)
        for (x, y), label, label_font in zip(corners, self.labels, fonts):
            pen.text((x + wide / 2, y - 8), label.text, INK, label_font, "ms")
        if self.has_barycenter:
            x, y = corners[-1]
            still.paste(Image.fromarray(self.panels["barycenter"]).resize((wide, high)), (x, y))
            pen.text((x + wide / 2, y - 8), "barycenter", INK, font, "ms")
        bar = Image.fromarray(COLOURMAP(np.linspace(0, 1, stride - 30)[None].repeat(8, axis=0), bytes=True))
        for i, (x, y) in enumerate(corners if tops else ()):
            top = tops["paths" if i < len(self.labels) else "barycenter"]
            start = x + (wide - bar.width) // 2
            still.paste(bar, (start, y + high + 6))
            pen.text((start, y + high + 17), "0", INK, font, "lt")
            pen.text((start + bar.width, y + high + 17), f"{top:.3g}", INK, font, "rt")

        frames = []
        for number in self.frames:
            frames.append(frame := still.copy())
            for i in range(len(self.labels)):
                frame.paste(Image.fromarray(self.panels[f"{self.moving}/{i}/{number}"]), corners[i])
            clock = f"t = {self.series.frame_times[number]:.2f}"
            ImageDraw.Draw(frame).text((10, frame.height - 11), clock, INK, font, "ls")
        write_gif(file, frames)


def _bright(values: np.ndarray, weights: np.ndarray) -> float:
    """The density that 3% of the mass exceeds, so that one spike does not wash out the picture."""
    if not values.any():
        return 0.0
    # Points drawn at even steps of the mass: sorting them all would take longer than the picture.
    mass = np.cumsum(values * weights)
    return float(np.quantile(values[np.searchsorted(mass, mass[-1] * (np.arange(4999) + 0.5) / 4999)], 0.97))
