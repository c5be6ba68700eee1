"""What every method is written in: families, designs, statuses, thresholds, p-values, and Newton's method."""
