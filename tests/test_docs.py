import re
from pathlib import Path

import pytest
from matplotlib import pyplot

from docs import build_api

ROOT = Path(__file__).parent.parent
PAGES = {page.name: page for page in [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]}
EXAMPLES = {name: re.findall(r"(?ms)^```python\n(.*?)^```", page.read_text("utf-8")) for name, page in PAGES.items()}


@pytest.mark.slow
@pytest.mark.parametrize("name", [name for name, blocks in EXAMPLES.items() if blocks])
def test_the_examples_run(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    namespace = {"__name__": __name__}
    for block in EXAMPLES[name]:
        exec(compile(block, name, "exec", dont_inherit=True), namespace)
    pyplot.close("all")
    assert "ej" in namespace


@pytest.mark.slow
@pytest.mark.parametrize("path", sorted((ROOT / "notebooks").glob("*.ipynb")), ids=lambda path: path.stem)
def test_the_notebooks_run(path, tmp_path, monkeypatch):
    nbclient, nbformat = pytest.importorskip("nbclient"), pytest.importorskip("nbformat")
    monkeypatch.chdir(tmp_path)
    for setting in ("MPLBACKEND", "JAX_NUMPY_RANK_PROMOTION"):  # a user has neither
        monkeypatch.delenv(setting)
    notebook = nbclient.NotebookClient(nbformat.read(path, as_version=4), timeout=600).execute()
    assert any("image/png" in output.get("data", {}) for cell in notebook.cells for output in cell.get("outputs", []))


@pytest.mark.parametrize("name", PAGES)
def test_links_lead_somewhere(name):
    targets = re.findall(r"\]\((?!https?:)([^)#\s]+)[^)]*\)", PAGES[name].read_text("utf-8"))
    assert [target for target in targets if not (PAGES[name].parent / target).exists()] == []


def test_the_api_reference_is_current_and_complete():
    assert [name for name, thing in build_api.public_things().items() if not thing.__doc__] == []
    assert build_api.PAGE.read_text("utf-8") == build_api.page(), "run: python docs/build_api.py"
