"""The residuals and the objective against the iteration."""

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, MaxNLocator, NullFormatter

from fenicsbary.pictures.snapshots import Snapshots
from fenicsbary.pictures.style import BARYCENTER, COLOURS, FAINT, INK, PLAIN, caption, sheet, tidy


def convergence(series: Snapshots) -> Figure:
    iteration, objective, *errors = series["history"].T
    figure = sheet(9.6, 3.9)
    left, right = figure.subplots(1, 2, gridspec_kw={"left": 0.07, "right": 0.98, "top": 0.83, "bottom": 0.14})
    figure.text(0.07, 0.94, caption(series), size=11, **PLAIN)
    marker = "." if len(iteration) < 20 else None

    names = ("constraint", "optimality", "L1 change")
    for values, name, colour in zip(errors, names, COLOURS):
        if (known := np.isfinite(values) & (values > 0)).any():
            left.semilogy(iteration[known], values[known], color=colour, label=name, marker=marker)
    if tolerance := series.summary["tolerance"]:
        left.axhline(tolerance, color=INK, linestyle=":", linewidth=1, label="tolerance")
    if left.lines:
        left.legend(frameon=False, fontsize=9)
    left.yaxis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:.0e}"))
    left.yaxis.set_minor_formatter(NullFormatter())

    known = np.isfinite(objective)
    right.plot(iteration[known], objective[known], color=BARYCENTER, marker=marker)
    right.ticklabel_format(axis="y", useOffset=False)
    for axes, title in ((left, "residuals"), (right, "objective")):
        tidy(axes)
        axes.set_title(title, size=10, **PLAIN)
        axes.set_xlabel("iteration on the finest level", size=9, **PLAIN)
        axes.xaxis.set_major_locator(MaxNLocator(6, integer=True))
        axes.grid(color=FAINT, linewidth=0.4)
    return figure
