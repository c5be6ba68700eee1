"""Threads, Dask, lanes and files. It knows no statistics."""
