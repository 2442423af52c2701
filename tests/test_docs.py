"""Every Python block in the README and the manual runs."""

import re
from pathlib import Path

import jax
import matplotlib
import pytest

pytestmark = pytest.mark.slow

ROOT = Path(__file__).parent.parent
BLOCKS = {
    str(page.relative_to(ROOT)): re.findall(r"^```python\n(.*?)^```", text, re.M | re.S)
    for page in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
    if "```python" in (text := page.read_text(encoding="utf-8"))
}


@pytest.mark.parametrize("page", BLOCKS)
def test_the_code_on_a_page_runs_as_a_newcomer_would_run_it(page, tmp_path, monkeypatch):
    assert BLOCKS[page]
    matplotlib.use("Agg")
    monkeypatch.chdir(tmp_path)
    namespace = {"__name__": "page"}
    jax.config.update("jax_enable_x64", False)
    try:
        for number, block in enumerate(BLOCKS[page], 1):
            exec(compile(block, f"{page}, block {number}", "exec", dont_inherit=True), namespace)
    finally:
        jax.config.update("jax_enable_x64", True)
