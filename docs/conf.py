"""Builds the manual: sphinx-build -W docs docs/_build"""

import glmeiv_sc as gs

project, copyright, release = "glmeiv-sc", "2026, the glmeiv-sc developers", gs.__version__
extensions = ["myst_nb"]
exclude_patterns = ["_build", "**/.ipynb_checkpoints"]
html_theme = "furo"
myst_heading_anchors = 3
# The notebooks are run, and their outputs stored, by tutorials/execute.py.
nb_execution_mode = "off"
