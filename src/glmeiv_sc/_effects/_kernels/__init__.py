"""The default estimator's sums over cells, compiled. `_plain` says what they are, and has the formulas and symbols.

A block is eight genes, one in each lane, and a job is a block and a target. Counts and means are blocks × cells ×
lanes, and whatever else belongs to a gene is blocks × its own shape × lanes.

- `_genes` fits the genes, with the sums in `_gene_sums`.
- `_propensity` fits π for all targets.
- `_control_sums` sums a block's controls once, by batch. So `_pair_sums` need visit only a target's own cells.
- `_answers` turns a job's sums into its results, and `_density` gives its log-likelihood.
- `_pairs` is how Python calls the kernels of the pairs.
"""
