"""Simulated screens with a known truth, which the benchmarks and the tests share."""
