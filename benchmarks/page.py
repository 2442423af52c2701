"""The generated parts of docs/benchmarks.md, and the line that says where they were measured."""

import os
import platform
import re
from pathlib import Path

ROOT = Path(__file__).resolve().parent.parent
PAGE = ROOT / "docs" / "benchmarks.md"


def table(header, rows):
    return "\n".join(f"| {' | '.join(row)} |" for row in [header, ["---"] * len(header), *rows])


def rewrite(page, parts):
    """Replace what stands between `<!-- name -->` and `<!-- /name -->` in the file `page`."""
    text = page.read_text(encoding="utf-8")
    for name, part in parts.items():
        marked = re.search(f"<!-- {name} -->(.*?)<!-- /{name} -->", text, re.DOTALL)
        if marked is None:
            raise ValueError(f"{page} needs the markers <!-- {name} --> and <!-- /{name} -->.")
        text = f"{text[: marked.start(1)]}\n\n{part}\n\n{text[marked.end(1) :]}"
    page.write_text(text, encoding="utf-8")


def describe_machine():
    """The hardware and JAX version. Exits if JAXPD_REQUIRE_GPU=1 and JAX finds no GPU."""
    # This process must leave a GPU's memory to the ones that it starts.
    os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")
    import jax

    device = jax.devices()[0]
    if os.environ.get("JAXPD_REQUIRE_GPU") == "1" and device.platform != "gpu":
        raise SystemExit(f"JAXPD_REQUIRE_GPU=1, but JAX found only {device.platform} devices.")
    where = "the CPU" if device.platform == "cpu" else device.device_kind
    flags = f", XLA_FLAGS={os.environ['XLA_FLAGS']}" if os.environ.get("XLA_FLAGS") else ""
    return (
        f"JAX {jax.__version__} on {where}{flags}; Python {platform.python_version()}; "
        f"{os.cpu_count()} cores of {_processor()}"
    )


def _processor():
    listing = Path("/proc/cpuinfo")
    model = re.search(r"model name\s*: (.*)", listing.read_text()) if listing.exists() else None
    return model[1] if model else platform.processor() or platform.machine()
