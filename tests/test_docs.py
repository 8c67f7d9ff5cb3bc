"""The examples in the README, the manual and the docstrings run, and the links lead somewhere."""

import doctest
import inspect
import re

import pytest
from matplotlib import pyplot

import nbcma
from nbcma._search.outcomes import OUTCOMES
from tests.helpers import NAMES, ROOT

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def examples(page):
    return re.findall(r"^```python\n(.*?)^```", page.read_text("utf-8"), re.DOTALL | re.MULTILINE)


@pytest.mark.parametrize("page", list(filter(examples, PAGES)), ids=lambda page: page.name)
def test_examples(page, tmp_path, monkeypatch):
    """A page's examples share their names, and make their own assertions."""
    monkeypatch.chdir(tmp_path)
    namespace = {"__name__": "__main__"}
    for example in examples(page):
        exec(compile(example, page.name, "exec"), namespace)
    pyplot.close("all")
    assert any("assert " in example for example in examples(page))


@pytest.mark.parametrize("module", [nbcma._minimize, nbcma._optimizer, nbcma._solver])
def test_docstrings(module):
    failed, attempted = doctest.testmod(module)
    assert failed == 0 < attempted


def test_links():
    for page in PAGES:
        for target in re.findall(r"\]\(([^)#]+)", page.read_text("utf-8")):
            assert (page.parent / target).exists(), f"{page.name}: {target}"


def test_the_reference_is_complete():
    text = (ROOT / "docs" / "api.md").read_text("utf-8")
    arguments = inspect.signature(nbcma.minimize).parameters.keys() - {"ignored"}
    for name in [*nbcma.__all__, *nbcma.functions.__all__, *arguments, *NAMES, *OUTCOMES]:
        assert re.search(rf"`(nbcma\.)?{name}\b", text), name
