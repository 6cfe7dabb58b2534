"""Sparse Bayesian learning for a group, with variances that are smooth in space.

The model is in doc/champagne.rst. Its a is here the product of a subject's overall size
a, its size z near a blob, and a presence p of at most 1. On a subject's own cortex a
blob also holds coherent patches, whose fields cancel as the cortex folds.

With R the weighted mean of y y' in a window, and N its independent samples, a step of
MacKay's rule multiplies each of the group's variances g by

    sum_s N a z <C^-1 R C^-1, Q> / ((1 + t / sqrt(sum_s N)) sum_s N a z <C^-1, Q>)

and a, z, b and n by their own such ratios. Under an even prior, the price t is
``SPARSITY``. With prior odds o from other windows and from the mirror image, it is
``SPARSITY * sqrt(1 - log(o) / log(N_PLACES))``, and at least 0.
"""
