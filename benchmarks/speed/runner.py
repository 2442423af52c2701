"""Measuring a contender at its best, and remembering what was slow to find out."""

import hashlib
import json
import shutil
import subprocess
from dataclasses import dataclass, field
from functools import cache
from pathlib import Path

import numpy as np
import scipy.sparse as sp

from benchmarks import solvers
from benchmarks.speed.worker import (
    CRASHED,
    INACCURATE,
    MISSING,
    OVERTIME,
    PASSED,
    Measurement,
    measure,
)

OWN_LIMIT = 240
"""Seconds for one call of jaxpd. It is generous, so that a miss still has a figure."""


@dataclass
class Runner:
    """Keeps references and the peers' settings in `folder`, keyed by the data and the version.

    Attributes:
        folder: Where they are kept.
        limit: Seconds for one call of a peer.
        recalibrate: Whether to search for the peers' settings again.
        without: The names of peers to leave out.
    """

    folder: Path
    limit: float = 30.0
    recalibrate: bool = False
    without: tuple = ()
    _measured: dict = field(default_factory=dict)

    def measure(self, task, contender):
        if (task, contender) not in self._measured:
            self._measured[task, contender] = self._measure(task, contender)
        return self._measured[task, contender]

    def reference(self, task):
        file = self.folder / "references" / f"{_key(task)}.json"
        if not file.exists():
            write_json(file, np.asarray(task.reference()).tolist())
        return np.array(json.loads(file.read_text()))

    def _measure(self, task, contender):
        version = installed_version(contender.package) if contender.is_peer else ""
        if version is None or contender.name in self.without:
            return Measurement(MISSING)
        reference = self.reference(task) if contender.judged else None
        if not contender.is_peer:
            (form,) = contender.forms
            return measure(task, contender, form, contender.ladder, reference, OWN_LIMIT)
        result = self._measure_peer(task, contender, version, reference)
        return result._replace(note=f"{version}, {result.note}" if result.note else version)

    def _measure_peer(self, task, peer, version, reference):
        key = _key(task, peer.name, version, peer.forms, peer.ladder)
        file = self.folder / "settings" / f"{key}.json"
        if file.exists() and not self.recalibrate:
            known = Measurement(**json.loads(file.read_text()))
            if known.verdict == PASSED:
                ladder = peer.ladder[peer.ladder.index(known.setting) :]
                return measure(task, peer, known.form, ladder, reference, self.limit)
            if known.verdict == INACCURATE or known.seconds >= self.limit:
                return known._replace(note="as calibrated")
        best = self._calibrate(task, peer, reference)
        if best.verdict != CRASHED:
            write_json(file, best._asdict())
        return best

    def _calibrate(self, task, peer, reference):
        """The fastest form at its loosest passing setting, or else the least lower bound."""
        results, limit = [], self.limit
        for form in peer.forms:
            results.append(measure(task, peer, form, peer.ladder, reference, limit))
            if results[-1].verdict == PASSED:  # a slower form need not finish
                limit = min(limit, 1.2 * results[-1].seconds + 2)
        rank = [PASSED, OVERTIME, INACCURATE, CRASHED].index
        return min(results, key=lambda result: (rank(result.verdict), result.seconds or 0))


@cache
def installed_version(package):
    if package != "quantreg":
        return solvers.version(package)
    if not shutil.which("Rscript"):
        return None
    command = ["Rscript", "-e", 'cat(format(packageVersion("quantreg")))']
    return subprocess.run(command, capture_output=True, text=True).stdout or None


def write_json(file, value):
    file.parent.mkdir(parents=True, exist_ok=True)
    draft = file.with_suffix(".part")
    draft.write_text(json.dumps(value, indent=1))
    draft.replace(file)


def _key(task, *more):
    """Sums stand for the data, rounded since their last bits differ from one BLAS to another."""
    sums = [f"{np.nan_to_num(np.abs(array), posinf=0).sum():.8e}" for array in _arrays(task.data)]
    digest = hashlib.sha256(repr((task, sums, more)).encode()).hexdigest()
    return f"{type(task).__name__}-{digest[:16]}"


def _arrays(data):
    if isinstance(data, tuple):
        return [array for part in data for array in _arrays(part)]
    return (
        [data.data]
        if sp.issparse(data)
        else [data]
        if isinstance(data, np.ndarray | np.floating)
        else []
    )
