"""Which guides each cell carries: counts go in, and chances come out."""
