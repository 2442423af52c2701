"""Saving a `State` or a `Solution` in a NumPy archive that later releases can read.

The archive holds the arrays as `array_0`, `array_1`, …, and under `jaxpd` a JSON text with the
format's version and the tree in which they stand. Loading runs no code from the file.
"""

import dataclasses
import json
import os
import zipfile
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxpd._drivers.solution import History, Solution, Variables
from jaxpd._methods.state import State

FORMAT_VERSION = 1
_RECORDS: dict[str, Any] = {kind.__name__: kind for kind in (State, Solution, Variables, History)}


def save(file: str | os.PathLike, value: State | Solution) -> None:
    """Write a `State` or `Solution`, batched or not. A failed write keeps the old file."""
    if not isinstance(value, State | Solution):
        raise TypeError(f"save takes a file and a State or Solution, not {type(value).__name__}.")
    arrays: dict[str, Any] = {}
    header = json.dumps({"version": FORMAT_VERSION, "tree": _encode(value, arrays)})
    draft = Path(f"{os.fspath(file)}.{os.getpid()}.partial")
    try:
        with draft.open("wb") as stream:
            np.savez(stream, jaxpd=header, **arrays)
        draft.replace(file)
    finally:
        draft.unlink(missing_ok=True)


def load(file: str | os.PathLike) -> Any:
    """Read what `save` wrote. Without `jax_enable_x64`, float64 arrays stay NumPy arrays."""
    try:
        with open(file, "rb") as stream, np.load(stream, allow_pickle=False) as archive:
            header, arrays = json.loads(str(archive["jaxpd"])), dict(archive)
    except (KeyError, ValueError, TypeError, EOFError, zipfile.BadZipFile) as error:
        raise ValueError(f"{file} is damaged, or was not written by jaxpd.save.") from error
    if header["version"] > FORMAT_VERSION:
        raise ValueError(
            f"{file} has format version {header['version']}; upgrade jaxpd to read it."
        )
    return _decode(header["tree"], arrays)


def _encode(value: Any, arrays: dict[str, Any]) -> Any:
    kind = type(value).__name__
    if value is None:
        return None
    if _RECORDS.get(kind) is type(value):
        fields = vars(value) if dataclasses.is_dataclass(value) else value._asdict()
        return [kind, {name: _encode(field, arrays) for name, field in fields.items()}]
    if type(value) is dict and all(isinstance(key, str | int) for key in value):
        return [kind, [[key, _encode(item, arrays)] for key, item in value.items()]]
    if type(value) in (list, tuple):
        return [kind, [_encode(item, arrays) for item in value]]
    if not jax.tree_util.all_leaves([value]):
        raise TypeError(
            f"save can store variables made of arrays, lists, tuples and dictionaries with string "
            f"or integer keys, but not a {kind}. Use pickle for those."
        )
    arrays[name := f"array_{len(arrays)}"] = np.asarray(value)
    return ["array", name]


def _decode(node: Any, arrays: dict[str, Any]) -> Any:
    if node is None:
        return None
    kind, contents = node
    if kind == "array":
        array = arrays[contents]
        return jnp.asarray(array) if jnp.result_type(array) == array.dtype else array
    if kind == "dict":
        return {key: _decode(item, arrays) for key, item in contents}
    if kind in ("list", "tuple"):
        items = [_decode(item, arrays) for item in contents]
        return items if kind == "list" else tuple(items)
    return _RECORDS[kind](**{name: _decode(field, arrays) for name, field in contents.items()})
