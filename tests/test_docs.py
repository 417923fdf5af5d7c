"""Every Python block of the README and the docs runs, a page's blocks in one namespace."""

import os
import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from mcjax.__main__ import EFFECTS, ERRORS

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(page):
    return re.findall(r"^```python\n(.*?)^```", page.read_text(), re.DOTALL | re.MULTILINE)


@pytest.mark.study_but_one
@pytest.mark.parametrize("page", list(filter(blocks, PAGES)), ids=lambda page: page.name)
def test_the_examples_run_without_warnings(page, tmp_path, monkeypatch, float32):
    monkeypatch.chdir(tmp_path)
    namespace = {"__name__": __name__}
    for block in blocks(page):
        exec(compile(block, page.name, "exec"), namespace)


def test_links_lead_somewhere_and_the_readme_lists_every_page():
    for page in PAGES:
        for target in re.findall(r"\]\(([\w./-]+\.(?:md|png|ipynb))[)#]", page.read_text()):
            assert (page.parent / target).exists(), (page.name, target)
    assert all(f"docs/{page.name}" in PAGES[0].read_text() for page in PAGES[1:])


@pytest.mark.study
def test_the_demo_runs_in_any_folder(tmp_path):
    environment = os.environ | {"PYTHONPATH": str(ROOT)}
    demo = subprocess.run(
        [sys.executable, "-m", "mcjax"],
        cwd=tmp_path,
        env=environment,
        capture_output=True,
        text=True,
        check=True,
    )
    assert "sampling: 100%" in demo.stderr
    assert "Warning" not in demo.stderr
    # Quadrature over tau, with mu and the school effects integrated out.
    tau = np.linspace(1e-3, 300, 100_000)
    precisions = 1 / (ERRORS**2 + tau[:, None] ** 2)
    total, weighted = precisions.sum(1) + 1 / 25, precisions @ EFFECTS
    density = (
        np.sqrt(precisions.prod(1) / total)
        * np.exp((weighted**2 / total - precisions @ EFFECTS**2) / 2)
        / (25 + tau**2)
    )
    printed = float(re.search(r"^tau +(\S+)", demo.stdout, re.MULTILINE)[1])
    assert printed == pytest.approx(
        tau @ density / density.sum(), abs=0.05
    )  # 4 standard errors, and rounding
    assert (tmp_path / "eight_schools.png").read_bytes().startswith(b"\x89PNG")
