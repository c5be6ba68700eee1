"""Whether two targets together do more, or less, than each does alone."""
