"""The questions that follow a fit. Each has its formulas, its fit and its table in one module or folder."""
