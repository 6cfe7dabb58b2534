"""A hierarchical multi-dipole model, and its Markov chain.

The group has a geometric number of *clusters*. Each has a centre, uniform on the
template, and a presence: the probability that a subject has one dipole scattered around
that centre. Subjects also have *private* dipoles, a Poisson number placed uniformly.
Moments are Gaussian with one variance, and are integrated out. Every move leaves the
posterior of this model exactly invariant.
"""
