"""The notebooks run from top to bottom, and are stored with their outputs.

To execute them again in place: ``python tests/test_notebooks.py [notebook ...]``. The MovieLens
one needs CDEMODELS_MOVIELENS to name the ``ml-100k`` folder.
"""

import os
import sys
import tempfile
from pathlib import Path

import nbformat
import pytest
from jupyter_client import KernelManager
from jupyter_client.kernelspec import KernelSpecManager
from nbclient import NotebookClient

NOTEBOOKS = sorted((Path(__file__).parents[1] / "notebooks").glob("*.ipynb"))


def lacks_data(path):
    folder = os.environ.get("CDEMODELS_MOVIELENS")
    return path.stem == "movielens" and not (folder and Path(folder).is_dir())


def execute(path, folder):
    notebook = nbformat.read(path, as_version=4)
    # With no kernel folders to search, the kernel is this interpreter.
    kernel = KernelManager(kernel_spec_manager=KernelSpecManager(kernel_dirs=[]))
    client = NotebookClient(notebook, km=kernel, timeout=600, record_timing=False)
    environment = {name: value for name, value in os.environ.items() if name != "MPLBACKEND"}
    return client.execute(cwd=str(folder), env=environment, cleanup_kc=True)


def code_cells(notebook):
    return [cell for cell in notebook.cells if cell.cell_type == "code"]


def n_images(notebook):
    outputs = [output for cell in code_cells(notebook) for output in cell.outputs]
    return sum("image/png" in output.get("data", {}) for output in outputs)


def is_transient(output):
    """Whether this is the empty place of a progress bar, which depends on the machine."""
    return output.get("data") == {"text/html": ""}


@pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)
def test_notebook_runs(path, tmp_path):
    if lacks_data(path):
        pytest.skip("CDEMODELS_MOVIELENS does not name the ml-100k folder")
    assert n_images(execute(path, tmp_path)) == n_images(nbformat.read(path, as_version=4)) > 0


@pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)
def test_notebook_is_stored_after_a_clean_run(path):
    cells = code_cells(nbformat.read(path, as_version=4))
    assert [cell.execution_count for cell in cells] == list(range(1, len(cells) + 1))
    outputs = [output for cell in cells for output in cell.outputs]
    assert not [o for o in outputs if o.output_type == "error" or o.get("name") == "stderr"]


if __name__ == "__main__":
    for path in map(Path, sys.argv[1:] or NOTEBOOKS):
        if lacks_data(path):
            print(f"Skipped {path.name}: set CDEMODELS_MOVIELENS")
            continue
        with tempfile.TemporaryDirectory() as folder:
            notebook = execute(path, folder)
        for cell in code_cells(notebook):
            cell.outputs = [output for output in cell.outputs if not is_transient(output)]
        nbformat.write(notebook, path)
        print(f"Executed {path.name}")
