"""Minimum Wasserstein estimates, by Newton's method on the dual.

The model, the dual and the symbols used here are in doc/wasserstein.rst.
"""
