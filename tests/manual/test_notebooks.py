import nbformat
import pytest
from manual.pages import ROOT
from nbclient import NotebookClient
from needs import need_dolfinx

SMALL = {
    "seirs": "DAYS = 42",
    "heat": "SECONDS, MEMBERS = 1.0, 20",
    "surge": "RUNS = 100",
}


@pytest.mark.parametrize("path", sorted(ROOT.glob("notebooks/*.ipynb")), ids=lambda path: path.stem)
def test_that_a_notebook_is_stored_clean_and_runs_at_a_small_size(path, tmp_path, monkeypatch):
    if path.stem == "heat":
        need_dolfinx()
    notebook = nbformat.read(path, as_version=4)
    code = [cell for cell in notebook.cells if cell.cell_type == "code"]
    assert not any(cell.outputs or cell.execution_count for cell in code)
    [settings] = [cell for cell in code if "parameters" in cell.metadata.get("tags", ())]
    settings.source += f"\nADDRESS = 'inline'\n{SMALL[path.stem]}"
    for name in ("TMPDIR", "IPYTHONDIR", "JUPYTER_RUNTIME_DIR"):
        monkeypatch.setenv(name, str(tmp_path))
    monkeypatch.delenv("MPLBACKEND", raising=False)
    NotebookClient(notebook, resources={"metadata": {"path": path.parent}}).execute()
    for cell in code:
        shown = [kind for output in cell.outputs for kind in output.get("data", ())]
        if "plot" in cell.source or "side_by_side(" in cell.source:
            assert "image/png" in shown, cell.source
