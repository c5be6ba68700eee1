"""Which cells are compared with which: the cells, the design, the guide evidence and the controls."""
