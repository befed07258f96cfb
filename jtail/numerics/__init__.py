"""Primitives on arrays, with their CPU and GPU routes. They know nothing of tails."""
