"""A whole fit: the stages in order, the choice of estimator, and the way into an object and back."""
