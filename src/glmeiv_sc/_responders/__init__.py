"""Which of a target's cells responded to it, and its effects among those.

- `_baseline` turns counts into residuals against the control cells.
- `_score` gives each cell a score along the target's signature, and `_mixture` fits the mixture of those scores.
- `_split` takes one target through both, and `_signatures` does so for all that have a signature.
- `_estimator` gives the effects among the responders.
"""
