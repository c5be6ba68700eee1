"""Whether a target moves its cells at all, and how far."""
