"""Sparse Bayesian learning for a group, with variances that are smooth in space.

The model and the symbols used here are in doc/champagne.rst.
"""
