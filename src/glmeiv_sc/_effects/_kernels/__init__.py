"""The default estimator's sums over cells, compiled. `_plain` says what they are, and has the formulas and symbols.

A block is eight genes, one in each lane, and a job is a block and a target. Whatever belongs to a gene is held as
blocks × its own shape × lanes.

Most counts are 0, so every sum has two parts: what it would be if all were, which needs only the cells' design, and
what the other counts change. A cell's mean is worked out where it is needed, in single precision.

- `_tables` holds the cells' design, and `_blocks` the counts.
- `_genes` has `_gene_fits` fit the genes: `_gene_sums` has the sums, `_scoring` the steps, and `_strong` the terms.
- `_propensity` fits π for all targets.
- `_control_sums` sums a block's controls once, by batch. So a pair need visit only its target's own cells.
- `_sure_sums` visits the sure carriers once, and `_pair_sums` the doubtful cells at each step of EM.
- `_jobs` picks the pairs that can say something, and `_answers` takes them from their sums to their results.
- `_density` gives a listed pair's log-likelihood.
- `_pairs` is how Python calls the kernels of the pairs.
"""
