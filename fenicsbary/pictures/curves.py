"""One dimension: densities as curves."""

from io import BytesIO

import numpy as np
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from PIL import Image

from fenicsbary.pictures.dots import with_dots
from fenicsbary.pictures.labels import labels
from fenicsbary.pictures.snapshots import Snapshots
from fenicsbary.pictures.style import (
    BARYCENTER,
    COLOURS,
    OBSTACLE,
    PLAIN,
    caption,
    sheet,
    shown_frames,
    shown_steps,
    tidy,
    write_gif,
)


class Curves:
    def __init__(self, series: Snapshots) -> None:
        x = series["points"][:, 0]
        self.series, self.order, self.x = with_dots(series), np.argsort(x), np.sort(x)
        self.labels = labels(series)

    def overview(self) -> Figure:
        figure = sheet(9.6, 4.4)
        axes = self._ends(figure, 0.16)
        _, *between, _ = shown_steps(self.series)
        for i, colour in enumerate(COLOURS[: len(self.labels)]):
            for step in between:
                axes.plot(self.x, self.series[f"rho/{i}/{step}"][self.order], color=colour, linewidth=0.9, alpha=0.55)
        axes.set_ylim(bottom=0)
        figure.text(0.07, 0.94, caption(self.series), size=11, **PLAIN)
        if between:
            times = ", ".join(f"{self.series.times[step]:.3g}" for step in between)
            figure.text(0.98, 0.94, f"thin curves: t = {times}", size=9, ha="right", **PLAIN)
        return figure

    def animate(self, file: BytesIO) -> None:
        series, figure = self.series, sheet(7.2, 3.4)
        axes, numbers = self._ends(figure, 0.06), shown_frames(series, 41)
        for line in axes.lines:
            line.set(linewidth=0.8, alpha=0.5)
        flow = np.array([[series.frame(i, n)[self.order] for i in range(len(self.labels))] for n in numbers])
        lines = [axes.plot([], [], color=colour, linewidth=2.2)[0] for colour in COLOURS[: flow.shape[1]]]
        axes.set_ylim(0, max(axes.get_ylim()[1], 1.05 * flow.max()))
        clock = figure.text(0.07, 0.93, "", size=11, **PLAIN)
        canvas = FigureCanvasAgg(figure)
        canvas.draw()
        background, frames = canvas.copy_from_bbox(figure.bbox), []
        for number, densities in zip(numbers, flow):
            canvas.restore_region(background)
            clock.set_text(f"t = {series.frame_times[number]:.2f}")
            for line, values in zip(lines, densities):
                line.set_data(self.x, values)
            for artist in (clock, *lines):
                figure.draw_artist(artist)
            frames.append(Image.fromarray(np.asarray(canvas.buffer_rgba())).convert("RGB"))
        write_gif(file, frames)

    def _ends(self, figure: Figure, shade: float) -> Axes:
        """Axes with the inputs, and with the barycenter or the targets."""
        series, axes = self.series, figure.add_axes((0.07, 0.09, 0.91, 0.72))
        tidy(axes)
        handles = []

        def curve(axes: Axes, dataset: str, colour: str, style: str = "-") -> Line2D:
            values = series[dataset][self.order]
            axes.fill_between(self.x, values, color=colour, alpha=shade, linewidth=0)
            return axes.plot(self.x, values, color=colour, linewidth=2, linestyle=style, zorder=3)[0]

        for i, colour in enumerate(COLOURS[: len(self.labels)]):
            handles.append(curve(axes, f"rho/{i}/0", colour))
            if "barycenter" not in series:
                target = curve(axes, f"rho/{i}/{len(series.times) - 1}", colour, "--")
        handles.append(
            curve(self._for_barycenter(axes), "barycenter", BARYCENTER) if "barycenter" in series else target
        )
        names = ["-"] * len(self.labels) + ["barycenter" if "barycenter" in series else "target"]
        if "obstacle" in series:
            inside = series["obstacle"][self.order]
            axes.fill_between(self.x, inside, step="mid", transform=axes.get_xaxis_transform(), color=OBSTACLE, lw=0)
        axes.margins(x=0)
        # The labels are set afterwards, since a legend drops those that start with an underscore.
        legend = axes.legend(handles, names, loc="lower left", bbox_to_anchor=(0, 1), ncols=5, fontsize=9)
        legend.set_frame_on(False)
        for text, label in zip(legend.get_texts(), self.labels):
            text.set(text=label.text, fontproperties=label.font)
        for text in legend.get_texts():
            text.set(size=9, **PLAIN)
        return axes

    def _for_barycenter(self, axes: Axes) -> Axes:
        """The inputs' axes, on which the paths end at its curve, or a scale of its own if it would lie flat there."""
        peak = self.series["barycenter"].max()
        if not 0 < peak < axes.dataLim.ymax / 5:
            return axes
        axes.set_position((0.07, 0.09, 0.83, 0.72))
        own = axes.twinx()
        tidy(own)
        own.set_ylim(0, 1.05 * peak)
        own.margins(x=0)
        own.set_ylabel("density of the barycenter", size=9, color=BARYCENTER)
        own.tick_params(labelcolor=BARYCENTER)
        return own
