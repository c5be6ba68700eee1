"""Whether a target moves its cells at all, how far, and which targets move them alike."""
