"""The only code that knows about threads, clusters and progress."""
