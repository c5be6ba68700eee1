"""The check of a fit on the screen's own control guides, and the errors that follow it."""
