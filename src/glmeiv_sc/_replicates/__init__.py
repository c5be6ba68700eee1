"""The mean effect over replicates, each of which has an effect of its own."""
