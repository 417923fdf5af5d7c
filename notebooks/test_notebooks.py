"""Every notebook runs in a fresh kernel, and is stored with small, clean outputs. Run by `make notebooks`."""

import os
import re
from pathlib import Path

import nbformat
import pytest
from jupyter_client.kernelspec import KernelSpecManager
from jupyter_client.manager import AsyncKernelManager
from nbclient import NotebookClient
from nbclient.exceptions import CellExecutionError

FOLDER = Path(__file__).parent
NOTEBOOKS = sorted(FOLDER.glob("*.ipynb"))
MAX_BYTES = 200_000
STRICT = "import warnings, mcjax; warnings.simplefilter('error', mcjax.SamplingWarning)"

each_notebook = pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)


def execute(cells, folder):
    notebook = nbformat.v4.new_notebook(cells=[nbformat.v4.new_code_cell(STRICT), *cells])
    # With no installed kernels in sight, "python3" is this interpreter.
    manager = AsyncKernelManager(kernel_name="python3", kernel_spec_manager=KernelSpecManager(kernel_dirs=[]))
    environment = os.environ | {"PYTHONPATH": str(FOLDER.parent)}
    environment.pop("MPLBACKEND", None)  # The kernel then draws inline.
    return NotebookClient(notebook, manager).execute(cwd=folder, env=environment, cleanup_kc=True)


def outputs(notebook):
    return [output for cell in notebook.cells for output in cell.get("outputs", [])]


def count_pictures(notebook):
    return sum("image/png" in output.get("data", {}) for output in outputs(notebook))


@each_notebook
def test_it_runs_and_draws_its_pictures(path, tmp_path):
    stored = nbformat.read(path, 4)
    fresh = execute(nbformat.read(path, 4).cells, tmp_path)
    assert count_pictures(fresh) == count_pictures(stored)


@each_notebook
def test_it_is_stored_with_small_clean_outputs(path):
    notebook = nbformat.read(path, 4)
    nbformat.validate(notebook)
    assert path.stat().st_size < MAX_BYTES
    assert count_pictures(notebook) > 0

    code = [cell for cell in notebook.cells if cell.cell_type == "code"]
    assert [cell.execution_count for cell in code] == list(range(1, len(code) + 1)), "Restart and run all."
    assert not any("execution" in cell.metadata for cell in code), "Timings are stored."
    for output in outputs(notebook):
        assert output.output_type != "error" and output.get("name") != "stderr", output
        text = output.get("text", "") + output.get("data", {}).get("text/plain", "")
        assert not re.search(r"(?<![\w)])/\w+/\w|[A-Z]:\\", text), "A path is stored."


def test_a_sampling_warning_fails_a_notebook(tmp_path):
    cell = nbformat.v4.new_code_cell("warnings.warn('steps diverged', mcjax.SamplingWarning)")
    with pytest.raises(CellExecutionError, match="steps diverged"):
        execute([cell], tmp_path)


def test_the_readme_lists_exactly_the_notebooks():
    listed = re.findall(r"\]\((\w+\.ipynb)\)", (FOLDER / "README.md").read_text())
    assert sorted(listed) == [path.name for path in NOTEBOOKS]
