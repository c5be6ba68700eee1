"""Runs the tutorials, or those that are named. With --save, stores their outputs, less warnings, for the docs.

Those on real screens are skipped unless GLMEIV_SC_DATA_DIR is set.
"""

import os
import sys
from pathlib import Path

import nbformat
from nbclient import NotebookClient

# The kernel is this environment's Python, whatever else is on the PATH.
os.environ["PATH"] = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
# Any other backend would leave the figures out.
os.environ.pop("MPLBACKEND", None)
for path in sorted(Path(__file__).parent.glob("*.ipynb")):
    if (chosen := set(sys.argv[1:]) - {"--save"}) and path.stem not in chosen:
        continue
    if path.stem != "quick_start" and not os.environ.get("GLMEIV_SC_DATA_DIR"):
        print(f"{path.name}: skipped, since GLMEIV_SC_DATA_DIR is not set")
        continue
    notebook = NotebookClient(nbformat.read(path, 4), timeout=900, record_timing=False).execute()
    for cell in notebook.cells:
        if "outputs" in cell:
            cell.outputs = [output for output in cell.outputs if output.get("name") != "stderr"]
    if "--save" in sys.argv:
        nbformat.write(notebook, path)
    print(f"{path.name}: ran")
