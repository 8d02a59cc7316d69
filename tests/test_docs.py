import re
import runpy
import subprocess
import sys
from collections import Counter
from decimal import Decimal
from itertools import zip_longest
from pathlib import Path

import pytest

import jaxsemi as js
import jaxsemi_kernels
from jaxsemi.running.tiers import ALWAYS_COMPILE
from scripts.site import reference

ROOT = Path(__file__).parents[1]
DOCS = ROOT / "docs"
MANUAL = runpy.run_path(str(ROOT / "scripts" / "run_manual.py"))
PAGES, EXAMPLE = MANUAL["PAGES"], MANUAL["EXAMPLE"]
DECIMAL = r"-?\d+\.\d+(?:e[-+]\d+)?"


def read(page):
    return page.read_text(encoding="utf-8")


def name_of(page):
    return page.relative_to(ROOT).as_posix()


def differences(shown, printed):
    """The lines that differ by more than spacing, or one in a decimal's last place, as rounding may on another CPU."""

    def agree(old, new):
        if re.sub(DECIMAL, "#", old).split() != re.sub(DECIMAL, "#", new).split():
            return False
        pairs = zip(*(map(Decimal, re.findall(DECIMAL, line)) for line in (old, new)), strict=True)
        return all(abs(a - b) <= Decimal(10) ** a.as_tuple().exponent for a, b in pairs)

    return [pair for pair in zip_longest(shown.splitlines(), printed.splitlines(), fillvalue="") if not agree(*pair)]


@pytest.mark.parametrize("page", [page for page in PAGES if EXAMPLE.search(read(page))], ids=name_of)
@pytest.mark.slow
def test_examples_print_what_the_page_shows(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.delenv(ALWAYS_COMPILE, raising=False)  # as a reader runs them
    assert differences(read(page), MANUAL["refreshed"](page)) == [], "run scripts/run_manual.py, and reread the prose"


@pytest.mark.parametrize(
    ("shown", "stale"),
    [
        ("x 0.333", False),
        ("x  0.334", False),
        ("x 0.335", True),
        ("y 0.333", True),
        ("x 0.333\nmore", True),
        ("x", True),
    ],
)
def test_stale_output_is_noticed(tmp_path, shown, stale):
    page = tmp_path / "page.md"
    page.write_text(f"```python\nprint('x', round(1 / 3, 3))\n```\n\n```text\n{shown}\n```\n")
    assert bool(differences(read(page), MANUAL["refreshed"](page))) == stale


@pytest.mark.parametrize("page", PAGES, ids=name_of)
def test_no_output_is_shown_without_its_example(page):
    assert "```text" not in EXAMPLE.sub("", read(page))


@pytest.mark.parametrize("page", PAGES, ids=name_of)
def test_links_lead_somewhere(page):
    for name, anchor in re.findall(r"\]\((?!https?:)([^)#\s]*)#?([^)\s]*)\)", EXAMPLE.sub("", read(page))):
        target = page.parent / name if name else page
        assert target.exists(), name
        if anchor:
            headings = re.findall(r"^#+ (.+)", read(target), flags=re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", each.lower()).replace(" ", "-") for each in headings]


def test_the_sites_contents_list_every_page_and_notebook_once():
    contents = read(ROOT / "mkdocs.yml").partition("\nnav:\n")[2].partition("\n\n")[0]
    pages = [page.relative_to(DOCS).as_posix() for page in PAGES if page.is_relative_to(DOCS)]
    notebooks = [f"notebooks/{notebook.stem}.md" for notebook in (ROOT / "notebooks").glob("*.ipynb")]
    listed = re.findall(r"\S+\.md$", contents, re.MULTILINE)
    assert Counter(listed) == Counter([*pages, *notebooks, "contributing.md"]), "give each page a line in mkdocs.yml"


def test_the_reference_lists_every_public_name_and_no_other():
    modules = [js, js.extend, js.laws, js.learners, js.plot, jaxsemi_kernels]
    public = {f"{module.__name__}.{name}": getattr(module, name) for module in modules for name in module.__all__}
    listed = reference.entries()
    assert listed.keys() <= public.keys()
    # An object with two public names is listed under one of them.
    assert [name for name, item in public.items() if item not in [*listed.values(), *modules]] == []


def test_the_reference_shows_an_inherited_method_under_the_first_class_that_it_lists():
    assert {"summary", "conf_int", "save"} <= set(reference.members(js.Fit))
    assert "save" in reference.members(js.Bootstrap)
    assert "save" not in reference.members(js.CoxFit)


def test_the_reference_shows_what_is_promised_and_no_more():
    assert {kind: set(reference.members(kind)) for kind in reference.PROMISED} == reference.PROMISED
    assert reference.members(js.Cox) == []
    assert reference.constructor(js.CoxFit) is None
    assert "fallback" in [argument.name for argument in reference.constructor(js.MEstimator)]


@pytest.mark.slow
def test_importing_is_light_and_changes_no_setting():
    check = (
        "import sys, jax; before = dict(jax.config.values); import jaxsemi; "
        "assert not {'matplotlib', 'dask', 'distributed', 'optax'} & set(sys.modules); "
        "assert all(jax.config.values[name] == value for name, value in before.items()); "
        # Starting a backend would take most of a GPU's memory, and fix the platform before the user has chosen one.
        "assert not jax._src.xla_bridge.backends_are_initialized()"
    )
    subprocess.run([sys.executable, "-c", check], check=True)


def test_every_file_and_folder_that_the_architecture_names_exists():
    named = set(re.findall(r"`([\w/]+(?:\.py|/))`", EXAMPLE.sub("", read(DOCS / "architecture.md"))))
    folders = ("jaxsemi", "kernels", "tests", "scripts", "benchmarks")
    paths = [path for folder in folders for path in [ROOT / folder, *(ROOT / folder).rglob("*")]]
    endings = [path.as_posix() + "/" * path.is_dir() for path in paths]
    absent = {name for name in named if not any(ending.endswith(f"/{name}") for ending in endings)}
    assert absent == {"models/FAMILY/"}
