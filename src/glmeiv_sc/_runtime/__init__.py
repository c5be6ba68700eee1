"""Threads, Dask, compilation, lanes and files. It knows no statistics."""
