"""Imperfect sensors: their faults, their holes and their noise. Like the core, it sees arrays.

Signals are the rows of an array, with the output first and NaN where a sample is missing.
"""
