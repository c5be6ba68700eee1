"""Lets `python -m glmeiv_sc` stand for the `glmeiv-sc` command."""

import sys

from .cli import main

if __name__ == "__main__":
    sys.exit(main())
