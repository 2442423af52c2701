"""Importing a library that only an adapter needs."""

from collections.abc import Iterator
from contextlib import contextmanager


@contextmanager
def needs_extra(extra: str) -> Iterator[None]:
    """Turn a failed import into one that says how to install `extra`."""
    try:
        yield
    except ModuleNotFoundError as missing:
        raise ModuleNotFoundError(
            f'jaxpd.{extra} needs {missing.name}. Install it with: pip install "jaxpd[{extra}]" '
            f'(in a clone of jaxpd: pip install ".[{extra}]").',
            name=missing.name,
        ) from missing
