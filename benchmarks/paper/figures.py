"""Drawing the five figures."""

import io

import numpy as np
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from PIL import Image

from benchmarks.paper.regression import EXACT, LINEARIZED, SOLVE

FLOOR = 1e-9
"""Errors below this are too near the accuracy of the optimum to report."""
BOTTOM = {"I": 1e-5, "II": 1e-8}
OURS = {EXACT: "black", LINEARIZED: "#7f7f7f", SOLVE: "#d7191c"}
SHADES = {
    "ADMM": ["#a1d99b", "#41ab5d", "#00592a"],
    "CP-scvx": ["#a1d99b", "#41ab5d", "#00592a"],
    "CP": ["#9ecae1", "#3182bd", "#08306b"],
    "New-PDA1": ["#fdbe6f", "#e6750d"],
    "New-PDA2": ["#fdbe6f", "#e6750d"],
    "Semi-APD": ["#a855c7"],
}
PANELS = [
    ("steps", "composite", "Composite objective error"),
    ("steps", "feasibility", "‖x − My‖"),
    ("steps", "objective", "Objective error"),
    ("seconds", "composite", "Composite objective error, against time"),
]


def draw_regression(cases, file):
    """One row of panels for each result. `cases` groups the results that share a legend."""
    figure = Figure(figsize=(15, 3.5 * sum(map(len, cases))), layout="constrained")
    for part, results in zip(figure.subfigures(len(cases), squeeze=False).flat, cases, strict=True):
        styles = _styles(results[0].curves)
        for row, result in zip(part.subplots(len(results), 4, squeeze=False), results, strict=True):
            for axes, panel in zip(row, PANELS, strict=True):
                _draw_errors(axes, result, styles, *panel)
            row[0].set_ylabel(f"Case {result.setting.case}\n{result.setting.data}")
        handles = [Line2D([], [], label=label, **style) for label, style in styles.items()]
        handles.append(Line2D([], [], color="gray", ls=":", label="dotted: the average"))
        part.legend(handles=handles, loc="outside lower center", ncols=7, frameon=False)
    _save(figure, file)


def _styles(curves):
    styles = {}
    for curve in curves:
        if curve.family in OURS:
            marker = "o" if curve.family == SOLVE else ""
            styles[curve.label] = {
                "color": OURS[curve.family],
                "lw": 2.2,
                "marker": marker,
                "ms": 4,
            }
        else:
            variants = list(dict.fromkeys(c.variant for c in curves if c.family == curve.family))
            shades = SHADES[curve.family]
            index = variants.index(curve.variant) if len(variants) > 1 else len(shades) // 2
            styles[curve.label] = {"color": shades[index], "lw": 1.3}
    return styles


def _draw_errors(axes, result, styles, across, error, title):
    for curve in result.curves:
        values = np.maximum(getattr(curve, error), FLOOR / 10)
        style = styles[curve.label] | {"ls": ":" if curve.is_average else "-"}
        axes.loglog(getattr(curve, across), values, **style)
    axes.set_ylim(BOTTOM[result.setting.case], 10)
    axes.set_title(title, fontsize=10)
    axes.set_xlabel(across)
    axes.grid(alpha=0.25)


def draw_selection(paths, title, file):
    figure = Figure(figsize=(13, 6), layout="constrained")
    figure.suptitle(title)
    for (top, bottom), path in zip(figure.subplots(2, len(paths)).T, paths, strict=True):
        steps = np.arange(1, len(path.y) + 1)
        for entry, name, style in zip(path.y.T, ("y₁", "y₂", "y₃"), ("-", "--", "-."), strict=True):
            top.semilogx(steps, entry, style, label=name)
        top.axhline(path.case.least[0], color="gray", lw=0.8, zorder=0, label="least norm")
        top.set_title(path.case.name)
        errors = {"distance to least norm": path.distance, "objective error": path.objective_error}
        for (label, error), colour in zip(errors.items(), ("#d7191c", "black"), strict=True):
            bottom.loglog(steps, np.maximum(error, FLOOR / 10), color=colour, label=label, lw=1.2)
        bottom.set(xlabel="steps", ylim=(1e-6, 10))
        for axes in (top, bottom):
            axes.grid(alpha=0.25)
    figure.axes[0].legend()
    figure.axes[len(paths)].legend(loc="lower left")
    _save(figure, file)


def _save(figure, file):
    """With a palette, which makes the file a third of the size."""
    buffer = io.BytesIO()
    figure.savefig(buffer, dpi=90)
    image = Image.open(buffer).convert("RGB")
    image.quantize(128, Image.Quantize.FASTOCTREE).save(file, optimize=True)
