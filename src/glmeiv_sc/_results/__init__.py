"""What is stored and how it is read again: entries, their fingerprints, shards, and one `migrate` for older formats."""
