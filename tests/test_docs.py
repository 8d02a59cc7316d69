import re
import runpy
import subprocess
import sys
from pathlib import Path

import jax
import pytest

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def examples(page):
    return re.findall(r"^```python\n(.*?)^```", page.read_text(encoding="utf-8"), flags=re.DOTALL | re.MULTILINE)


@pytest.mark.parametrize("page", [page for page in PAGES if examples(page)], ids=lambda page: page.name)
@pytest.mark.slow
def test_examples_run(page, tmp_path, monkeypatch, dataset):
    for folder in ["shared/data", "work"]:
        (tmp_path / folder).mkdir(parents=True)
    for name in re.findall(r"\.\./shared/data/(\w+)\.csv", "".join(examples(page))):  # skips where they are absent
        dataset(name).to_csv(tmp_path / "shared" / "data" / f"{name}.csv", index=False)
    monkeypatch.chdir(tmp_path / "work")
    namespace = {"__name__": "example"}
    try:
        for example in examples(page):
            exec(compile(example, page.name, "exec"), namespace)
    finally:
        jax.config.update("jax_enable_x64", False)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    targets = re.findall(r"\]\((?!https?:|#)([^)#\s]+)", page.read_text(encoding="utf-8"))
    assert [target for target in targets if not (page.parent / target).exists()] == []


def test_the_reference_is_current():
    script = runpy.run_path(str(ROOT / "scripts" / "write_reference.py"))
    assert script["reference"]() == script["PAGE"].read_text(encoding="utf-8"), "run scripts/write_reference.py"


def test_the_readme_lists_every_page():
    assert [page.name for page in PAGES[1:] if f"(docs/{page.name})" not in PAGES[0].read_text(encoding="utf-8")] == []


def test_importing_is_light_and_changes_no_setting():
    check = (
        "import sys, jax; before = dict(jax.config.values); import jaxsemi; "
        "assert not {'matplotlib', 'dask', 'distributed', 'optax'} & set(sys.modules); "
        "assert all(jax.config.values[name] == value for name, value in before.items())"
    )
    subprocess.run([sys.executable, "-c", check], check=True)
