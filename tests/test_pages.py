"""The README, the manual and the vignettes run, and the manual covers the public names."""

import inspect
import re
import runpy
from pathlib import Path

import pytest

import localbayes as lbr

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md")), *sorted(ROOT.glob("vignettes/*.md"))]


def shape(text):
    """A page without its printed output, whose last digits vary between machines."""
    return re.sub(r"```text\n.*?```", "```text```", text, flags=re.DOTALL)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_page_runs_and_its_links_lead_somewhere(page, pyplot, tmp_path):
    text = page.read_text(encoding="utf-8")
    built = runpy.run_path(str(ROOT / "vignettes" / "build.py"))["build"](page, tmp_path)
    if page.parent != ROOT:
        assert shape(built) == shape(text), "run `make vignettes`"
    if page.parent.name == "docs":
        assert "](figures/" in text.split("\n## ")[0], "open with an example and its picture"
    for link in re.findall(r"\]\((?!http)([^)#]+)", text):
        assert (page.parent / link).exists()


def test_public_names_are_documented():
    manual = "".join(page.read_text(encoding="utf-8") for page in ROOT.glob("docs/*.md"))
    public = {
        name: getattr(lbr, name)
        for name in [*lbr.__all__, "LocalBayesRegressor", "LocalBayesClassifier"]
    }
    for holder in (lbr.Results, lbr.Model):
        public |= {name: getattr(holder, name) for name in dir(holder) if not name.startswith("_")}
    public |= {name: getattr(lbr.datasets, name) for name in lbr.datasets.__all__}
    for name, value in public.items():
        assert value.__doc__, name
        function = inspect.isfunction(value) or inspect.ismethod(value)
        assert ">>>" in value.__doc__ or not function, f"{name} needs an example"
        assert re.search(rf"`[\w.]*\b{name}\b", manual), name


def test_the_reference_lists_every_public_name():
    reference = (ROOT / "docs" / "reference.md").read_text(encoding="utf-8")
    for name in lbr.__all__:
        assert re.search(rf":: localbayes\.{name}\b", reference), name


def test_every_table_has_its_source():
    notice = (ROOT / "data" / "README.md").read_text(encoding="utf-8")
    for name in lbr.datasets.names():
        assert f"`{name}`" in notice and len(lbr.datasets.load(name)) > 20


def test_the_site_lists_every_page():
    listed = re.findall(r"[\w/-]+\.md", (ROOT / "index.md").read_text(encoding="utf-8"))
    assert {page.relative_to(ROOT).as_posix() for page in PAGES} <= set(listed)


def test_the_tables_of_the_file_format_are_those_of_the_code():
    text = (ROOT / "docs" / "format.md").read_text(encoding="utf-8")
    assert runpy.run_path(str(ROOT / "docs" / "format_tables.py"))["with_tables"](text) == text
