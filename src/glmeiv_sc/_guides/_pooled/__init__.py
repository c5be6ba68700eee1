"""Which guides each cell carries, from the guide counts alone."""
