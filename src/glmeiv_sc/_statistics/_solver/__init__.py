"""Newton's method for a GLM, or a mixture of one or two, with its errors and tests."""
