"""Fitting a tail. It is a one-way pipeline.

input → `EmpiricalTail` → a method → `FittedTail` and its status → notes and plots → `Fit`
"""
