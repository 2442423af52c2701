"""Every Python block in the README and the manual runs, and so does every docstring's example."""

import doctest
import re
from pathlib import Path

import jax
import matplotlib
import pytest

import jaxpd
from jaxpd.cvxpy import Layer
from jaxpd.sklearn import QuantileRegressor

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


EXEMPLIFIED = [*(getattr(jaxpd, name) for name in jaxpd.__all__), Layer, QuantileRegressor]
EXEMPLIFIED = [value for value in EXEMPLIFIED if ">>>" in (value.__doc__ or "")]


def test_no_docstring_has_an_example_that_is_not_run():
    sources = (file.read_text(encoding="utf-8") for file in ROOT.glob("jaxpd/**/*.py"))
    assert sum(source.count("Examples:\n") for source in sources) == len(EXEMPLIFIED)


@pytest.mark.parametrize("value", EXEMPLIFIED, ids=lambda value: value.__name__)
def test_the_example_in_a_docstring_prints_what_it_shows(value):
    imports = {}
    exec(BLOCKS["docs/api.md"][0], imports)
    example = doctest.DocTestParser().get_doctest(value.__doc__, imports, value.__name__, None, 0)
    failed, attempted = doctest.DocTestRunner().run(example)
    assert attempted and not failed
