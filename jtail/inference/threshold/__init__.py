"""Choosing the level k from the data."""
