"""The stored results as tables and as a figure."""

import json

from benchmarks.page import table
from benchmarks.speed.rows import GROWN
from benchmarks.speed.worker import PASSED, Measurement


def load(folder):
    """{JAX version: {row: (machine, {entry: Measurement})}}, oldest version first."""
    stored = {}
    for file in folder.glob("jax-*/*.json"):
        saved = json.loads(file.read_text())
        results = {name: Measurement(**fields) for name, fields in saved["results"].items()}
        version = file.parent.name.removeprefix("jax-")
        stored.setdefault(version, {})[file.stem] = saved["machine"], results
    return dict(sorted(stored.items(), key=lambda item: [*map(int, item[0].split("."))]))


def sections(rows, stored):
    """Each generated part of the page, by the name of its marker."""
    machines = {machine for runs in stored.values() for machine, _ in runs.values()}
    return {
        "machine": "\n".join(f"- {machine}" for machine in sorted(machines)),
        "targets": _targets(rows, stored),
        "times": "\n\n".join(f"### JAX {v}\n\n{_times(rows, runs)}" for v, runs in stored.items()),
    }


def cells(result):
    """A measurement under `COLUMNS`."""
    if result.seconds is None:
        return [result.verdict, "", "", "", "", result.note]
    time = f"{result.seconds:.3g}" + ("" if result.verdict == PASSED else f" ({result.verdict})")
    setting = "" if result.setting is None else f"{result.setting:g}"
    return [
        time,
        str(result.repeats or ""),
        "" if result.first is None else f"{max(result.first - result.seconds, 0):.1f}",
        "" if result.memory is None else f"{result.memory / 1e6:,.0f}",
        "" if result.error is None else f"{result.error:.0e}",
        "; ".join(filter(None, [result.form, setting, result.note])),
    ]


COLUMNS = ["Seconds", "Calls", "Compilation and setup, s", "Memory, MB", "Error", "Settings"]


def _targets(rows, stored):
    lines = []
    for name, row in rows.items():
        for i, target in enumerate(row.targets):
            verdicts = [
                target.verdict(runs[name][1]) if name in runs else "not run"
                for runs in stored.values()
            ]
            lines.append(["" if i else row.title, target.label, target.wanted, *verdicts])
    return table(["Work", "Figure", "Target", *(f"JAX {version}" for version in stored)], lines)


def _times(rows, runs):
    lines = [
        ["" if i else f"`{name}`", entry, *cells(result)]
        for name in rows
        if name in runs
        for i, (entry, result) in enumerate(runs[name][1].items())
    ]
    return table(["Row", "Solver", *COLUMNS], lines)


def plot_sizes(rows, stored, file):
    """Time and memory against size. Returns whether there was anything to draw."""
    from matplotlib.figure import Figure
    from matplotlib.ticker import LogLocator

    names = [name for name in GROWN if any(f"{name}-sizes" in runs for runs in stored.values())]
    if not names:
        return False
    figure = Figure(figsize=(3.6 * len(names), 6), layout="constrained")
    for name, axes in zip(names, figure.subplots(2, len(names), squeeze=False).T, strict=True):
        for i, (version, runs) in enumerate(stored.items()):
            _, results = runs.get(f"{name}-sizes", (None, {}))
            for color, (solver, curve) in enumerate(_curves(results).items()):
                style = {"color": f"C{color}", "linestyle": ("-", "--", ":")[i % 3]}
                _draw(axes, curve, f"{solver} (run with JAX {version})", style)
        axes[0].set_title(rows[name].title, fontsize=9)
        axes[0].legend(fontsize=7)
        axes[1].set_xlabel("entries, as a multiple")
        for axis, label in zip(axes, ("seconds", "peak memory, MB"), strict=True):
            axis.set(xscale="log", ylabel=label)
            axis.set_xticks([1, 3, 10], ["1", "3", "10"])
            axis.tick_params(axis="x", which="minor", labelbottom=False)
        axes[0].set_yscale("log")
        axes[0].yaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
        axes[0].yaxis.set_major_formatter("{x:g}")
        axes[0].tick_params(axis="y", which="minor", labelleft=False)
        axes[1].set_ylim(bottom=0)
    file.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(file, dpi=110)
    return True


def _curves(results):
    curves = {}
    for entry, result in results.items():
        solver, _, factor = entry.rpartition(" ×")
        curves.setdefault(solver, {})[int(factor)] = result
    return curves


def _draw(axes, curve, label, style):
    passed = {factor: r for factor, r in curve.items() if r.verdict == PASSED}
    failed = {factor: r.seconds for factor, r in curve.items() if r.verdict != PASSED and r.seconds}
    axes[0].plot([*passed], [r.seconds for r in passed.values()], marker="o", label=label, **style)
    axes[0].plot([*failed], [*failed.values()], "^", color=style["color"], fillstyle="none")
    axes[1].plot([*passed], [r.memory / 1e6 for r in passed.values()], marker="o", **style)
