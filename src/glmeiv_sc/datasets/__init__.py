"""Three published screens, and a simulated one that needs no network."""

from ._published import gasperini_2019, papalexi_2021, xie_2019
from ._simulate import simulate_screen

__all__ = ["gasperini_2019", "papalexi_2021", "simulate_screen", "xie_2019"]
