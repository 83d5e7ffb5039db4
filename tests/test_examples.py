"""The notebooks, and the Python in the README and the manual, run as they stand."""

import re
import runpy
import warnings
from pathlib import Path

import matplotlib.pyplot as plt
import pytest

from tests.marks import slow

ROOT = Path(__file__).parents[1]
BLOCK = re.compile(r"^```python\n(.*?)^```", re.DOTALL | re.MULTILINE)
PAGES = [
    slow(page) if page.stem in ("log-gaussian", "many-types", "mcmc", "serving") else page
    for page in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
    if BLOCK.search(page.read_text("utf-8"))
]


@pytest.mark.parametrize("path", sorted(ROOT.glob("notebooks/*.pct.py")), ids=lambda x: x.stem)
def test_a_notebook_converges_and_draws(path, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    runpy.run_path(str(path))
    assert re.search("Converged|CONVERGENCE|chains mixed", capsys.readouterr().out)
    assert plt.gcf().axes[0].has_data()
    plt.gcf().canvas.draw()


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_the_code_on_a_page_runs(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    if page.stem in ("log-gaussian", "predictions"):
        # They show other models than LGCP on the cholera map, whose houses only LGCP resolves.
        warnings.filterwarnings("ignore", "The fitted rate misses")
    if page.stem == "development":
        # Its example fits a constant rate to events whose rate falls.
        warnings.filterwarnings("ignore", "The fitted rate misses a peak")
    names = {}
    exec("\n".join(BLOCK.findall(page.read_text("utf-8"))), names)
    assert "gc" in names
