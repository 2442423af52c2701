"""The stored results as tables and as a chart."""

import json

from benchmarks.page import table
from benchmarks.speed.worker import INACCURATE, OVERTIME, PASSED, Measurement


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
        "peers": _beside_peers(rows, stored),
        "costs": _own_costs(rows, stored),
    }


def cells(result):
    """Seconds, calls, compilation and setup, memory in MB, error and settings."""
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


def race(row, results):
    """jaxpd's measurement with the fastest peer's name and measurement, if both ran."""
    # A peer that failed would need longer than it took, so its time bounds the ratio.
    usable = (PASSED, OVERTIME, INACCURATE)
    peers = {c.name: results[c.name] for _, c in row.entries if c.is_peer and c.name in results}
    peers = {name: result for name, result in peers.items() if result.verdict in usable}
    own = results.get(row.entries[0][1].name)
    if own is None or not peers:
        return None
    name = min(peers, key=lambda name: peers[name].seconds)
    return own, name, peers[name]


def _speed_up(found):
    if found is None:
        return "not run"
    own, _, peer = found
    if own.verdict != PASSED:
        return f"jaxpd {own.verdict}"
    ratio = peer.seconds / own.seconds
    return "> " * (peer.verdict != PASSED) + (f"{ratio:.2g}×" if ratio < 10 else f"{ratio:.0f}×")


def _races(row, name, stored):
    return [race(row, runs[name][1]) if name in runs else None for runs in stored.values()]


def _beside_peers(rows, stored):
    lines = []
    for name, row in rows.items():
        if any(races := _races(row, name, stored)):
            own, peer, theirs = next(filter(None, races))
            times = [f"{t:.2g}" if t else "" for t in (theirs.seconds, own.seconds, own.first)]
            lines.append([row.title, peer, *times, *map(_speed_up, races)])
    header = ["Work", "Fastest peer", "Peer, s", "jaxpd, s", "First call, s"]
    return table([*header, *(f"Speed-up, JAX {version}" for version in stored)], lines)


def _own_costs(rows, stored):
    """The figures that compare jaxpd with itself."""
    lines = []
    for name, row in rows.items():
        peers = {contender.name for _, contender in row.entries if contender.is_peer}
        for target in row.targets:
            if not peers & {*target.above, target.below} and any(
                name in runs for runs in stored.values()
            ):
                plain = target._replace(bound=None)
                figures = [
                    plain.verdict(runs[name][1]) if name in runs else "not run"
                    for runs in stored.values()
                ]
                lines.append([row.title, target.label, *figures])
    return table(["Work", "Figure", *(f"JAX {version}" for version in stored)], lines)


def chart(rows, stored, file):
    """A bar for each row's speed-up over its fastest peer, on the oldest JAX that ran it."""
    from matplotlib.figure import Figure

    bars = {}
    for name, row in rows.items():
        for own, peer, theirs in filter(None, _races(row, name, stored)):
            if own.verdict == PASSED:
                bars.setdefault(row.title.replace("`", ""), (theirs.seconds / own.seconds, peer))
    if not bars:
        return
    titles = sorted(bars, key=bars.get)
    ratios = [bars[title][0] for title in titles]
    figure = Figure(figsize=(9, 1 + 0.24 * len(titles)), layout="constrained")
    axes = figure.subplots()
    colors = ["#2a7ab0" if ratio >= 1 else "#d1743a" for ratio in ratios]
    axes.barh(titles, [ratio - 1 for ratio in ratios], left=1, color=colors)
    for title, (ratio, peer) in bars.items():  # right of the line, clear of the titles
        axes.text(1.05 * max(ratio, 1), title, peer, va="center", fontsize=7)
    axes.set(
        xscale="log",
        xlim=(min(*ratios, 1) / 2, max(*ratios, 1) * 4),
        ylim=(-0.7, len(titles) - 0.3),
    )
    axes.set_xlabel("jaxpd's speed over the fastest peer's, after compiling")
    axes.xaxis.set_major_formatter("{x:g}×")
    axes.tick_params(labelsize=8)
    axes.axvline(1, color="black", linewidth=0.8)
    axes.spines[["top", "right"]].set_visible(False)
    file.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(file, dpi=110)
