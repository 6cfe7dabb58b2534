"""A hierarchical multi-dipole model, and its Markov chain.

The group has a geometric number of *clusters*. Each has a centre, uniform on the
template, and a presence: the probability that a subject has one dipole scattered around
that centre. Subjects also have *private* dipoles, a Poisson number placed uniformly.
Moments are Gaussian with one variance, and are integrated out. Every move leaves the
posterior of this model exactly invariant.

With C the covariance of the noise and the other dipoles, Z = l' C^-1 l and
c = l' C^-1 Y, one more dipole of field l multiplies the evidence of T components by

    |I + v Z|^(-T / 2) exp(tr c' (I / v + Z)^-1 c / 2)

Given the other dipoles the subjects are independent, so one Gibbs step draws a centre
together with all its dipoles. Half of the chains start empty and half crowded, so that
rival explanations show as disagreement.
"""
