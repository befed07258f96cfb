"""Primitives with their CPU and GPU routes, threads and memory. It knows nothing of tails."""
