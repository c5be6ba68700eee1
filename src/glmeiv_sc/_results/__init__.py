"""What is kept, and how it is known again: entries, fingerprints, shards, checkpoints and older formats."""
