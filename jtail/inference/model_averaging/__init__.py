"""The default fit: a posterior over a catalogue of laws. docs/model.md sets out the model.

A law is its *local index*, the slope of ln x against the *log period* t = −ln P(X > x).
"""
