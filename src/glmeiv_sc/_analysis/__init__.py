"""From a validated screen to effects, in two steps: `prepare` settles all that the pairs share, and `fit` fits them."""
