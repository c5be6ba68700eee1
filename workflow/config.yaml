# Copy this file, and name the copy with --configfile. Paths are relative to the folder that Snakemake runs in.
screen: screen.h5mu  # anything that glmeiv-sc reads, or a list of files or runs, each a sample
labels: null         # for a screen without guide counts, the obs column of labels
guides: []           # the guide counts, if they are in files of their own
targets: null        # a table of guides and targets, if the screen has none
pairs: all           # or a table of pairs
covariates: []
shards: 4
output: results
scratch: null        # where large counts are sorted by gene; by default in the output folder
table: effects.parquet
threads: 4           # for each job
memory_mb: 8000
minutes: 120
# Further flags. The first are given to both steps, such as "--layer counts"; the second to `fit` alone.
data_flags: ""
fit_flags: ""
