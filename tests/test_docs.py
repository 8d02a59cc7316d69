import re
import runpy
import subprocess
import sys
from decimal import Decimal
from itertools import zip_longest
from pathlib import Path

import pytest

from jaxsemi.running.tiers import ALWAYS_COMPILE

ROOT = Path(__file__).parents[1]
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
def test_examples_print_what_the_page_shows(page, tmp_path, monkeypatch, dataset):
    for folder in ["shared/data", "work"]:
        (tmp_path / folder).mkdir(parents=True)
    for name in re.findall(r'"\.\./shared/data/(\w+)\.csv"', read(page)):  # skips where they are absent
        dataset(name).to_csv(tmp_path / "shared" / "data" / f"{name}.csv", index=False)
    monkeypatch.chdir(tmp_path / "work")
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


def test_the_reference_is_current():
    script = runpy.run_path(str(ROOT / "scripts" / "write_reference.py"))
    assert script["reference"]() == script["PAGE"].read_text(encoding="utf-8"), "run scripts/write_reference.py"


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
    named = set(re.findall(r"`([\w/]+(?:\.py|/))`", EXAMPLE.sub("", read(ROOT / "docs" / "architecture.md"))))
    folders = ("jaxsemi", "kernels", "tests", "scripts", "benchmarks")
    paths = [path for folder in folders for path in [ROOT / folder, *(ROOT / folder).rglob("*")]]
    endings = [path.as_posix() + "/" * path.is_dir() for path in paths]
    absent = {name for name in named if not any(ending.endswith(f"/{name}") for ending in endings)}
    assert absent == {"models/FAMILY/"}
