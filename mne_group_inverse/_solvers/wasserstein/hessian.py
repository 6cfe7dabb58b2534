"""The Newton direction, from the heaviest sources and sites.

With ``A`` the derivative of c in ``Theta``, the Hessian is

    blockdiag(M_s + A_s B_s A_s') + A V V' A'

where ``M_s`` is channels x channels. Woodbury's identity inverts each block and then
the coupling, so the cost is linear in the number of subjects. Leaving out the light
sources and sites slows convergence a little, and never changes the optimum.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import reduce
from operator import add

from ..._backends._interface import Array
from ..design import Design
from .dual import DELTA, Penalty, Potentials

# A mass m adds a curvature of up to m / tau; these are in units of tau * variance.
_LIGHT_SOURCE = 0.1
_LIGHT_SITE = 0.003
_LEAST_CURVATURE = 1e-30  # padding has none
# Subjects per batch, which bounds the temporary arrays.
_BATCH = 8
# The shares of mass / tau that stand in for the curvature of the sources, and of the
# sites, that are left out. They affect the speed alone.
_LIGHT_SOURCE_SHARE, _LIGHT_SITE_SHARE = 0.2, 0.12


@dataclass
class _Block:
    """Some subjects' share of the system, as a function of the coupling's solution."""

    schur: Array
    schur_rhs: Array
    mass_change: Array  # B y + V xi at xi = 0
    coupled_change: Callable[[Array], Array]  # what xi adds to it
    directions: Array  # d: the derivative of c in L' Theta, per source
    damped_patterns: Array  # L' M^-1
    damped_gradient: Array


class NewtonSystem:
    """The approximate Hessian at one point.

    At most ``max_sources`` per subject and twice as many sites are taken into it.
    """

    def __init__(
        self,
        design: Design,
        penalty: Penalty,
        noise_levels: Array,
        correlation: Array,
        potentials: Potentials,
        masses: Array,
        max_sources: int,
    ) -> None:
        self.design, self.penalty, self.noise_levels = design, penalty, noise_levels
        self.correlation, self.potentials = correlation, potentials
        self.xp = xp = design.xp
        self.masses = masses.reshape(len(masses), -1)
        # One count for all, so that no step depends on how the subjects are divided up.
        light = _LIGHT_SOURCE * penalty.tau * noise_levels[:, 0]
        most = float((self.masses > light).sum(axis=1).max())
        most, least_noise = design.peers.max([most, -float(noise_levels.min())])
        self.n_sources = min(max(int(most), 1), max_sources, self.masses.shape[1])
        barycenter = xp.exp(potentials.log_barycenter).ravel()
        light = _LIGHT_SITE * penalty.tau * -least_noise
        count = min(max(int((barycenter > light).sum()), 1), 2 * max_sources)
        self.heavy = xp.argpartition(-barycenter, count - 1)[:count]
        self.barycenter = xp.maximum(barycenter[self.heavy], 1e-200)
        transport = penalty.transport
        sites, self.slots = self.heavy, xp.arange(count)
        if penalty.signed:  # both polarities may be heavy at a site
            sites, self.slots = xp.unique(
                sites % transport.n_sites, return_inverse=True
            )
        self.kernel = design.backend.dense_columns(transport.kernel, sites)

    def solve(self, gradient: Array) -> Array:
        """Compute the descent direction, shaped like the gradient."""
        xp = self.xp

        def eliminate(part: slice) -> list[_Block]:
            batches = [
                slice(start, min(start + _BATCH, part.stop))
                for start in range(part.start, part.stop, _BATCH)
            ]
            return [self._eliminate(batch, gradient[batch]) for batch in batches]

        parts = self.design.backend.map_slices(eliminate, len(gradient))
        blocks = [block for part in parts for block in part]
        schur, schur_rhs = self.design.peers.sum(
            (sum(b.schur for b in blocks), sum(b.schur_rhs for b in blocks))
        )
        coupling = xp.linalg.solve(schur + xp.eye(len(self.heavy)), schur_rhs)
        steps = []
        for block in blocks:
            mass_change = block.mass_change + block.coupled_change(coupling)
            currents = mass_change[..., None, None] * block.directions
            currents = currents.reshape(len(currents), -1, currents.shape[-1])
            correction = _transpose(currents) @ block.damped_patterns
            steps.append(-block.damped_gradient - correction)
        return xp.concatenate(steps)

    def _eliminate(self, part: slice, gradient: Array) -> _Block:
        """Solve some subjects' blocks, and find their terms of the Schur complement."""
        xp, design = self.xp, self.design
        masses, noise_levels = self.masses[part], self.noise_levels[part]
        count = self.n_sources
        picks = xp.argpartition(-masses, count - 1, axis=1)[:, :count]
        subjects = xp.arange(part.start, part.stop)[:, None]
        polarities, sources = picks // design.n_sources, picks % design.n_sources
        masses = self.masses[subjects, picks]
        within, between = self._transport_curvature(
            subjects, polarities, sources, masses
        )
        patterns = design.patterns(part, sources)
        diagonal = xp.arange(count)
        # The channels are the gain's principal axes, so light sources add a diagonal.
        light_mass = _LIGHT_SOURCE_SHARE * (
            self.masses[part].sum(axis=1) - masses.sum(axis=1)
        )
        light_mass *= (
            1 / self.penalty.tau / gradient.shape[1] + 1 / DELTA
        ) / design.n_orient
        noise_levels = (
            noise_levels + light_mass[:, None, None] * design.channel_power[part]
        )
        norm_curvature = None
        if self.penalty.signed:
            directions = (1.0 - 2.0 * polarities)[..., None, None]
        else:
            strength = self.potentials.strength[subjects, 0, sources]
            directions = self.correlation[subjects, sources] / strength[..., None, None]
            bending = masses / strength  # the norm adds this times (I - d d')
            if directions.shape[2:] == (1, 1):  # then I - d d' is a multiple of d d'
                within[:, diagonal, diagonal] += (
                    bending
                    * (self.penalty.delta / strength) ** 2
                    / xp.maximum(directions[..., 0, 0] ** 2, 1e-12)
                )
            else:
                within[:, diagonal, diagonal] -= bending
                norm_curvature = bending

        if norm_curvature is None:
            damped, damped_gradient = patterns / noise_levels, gradient / noise_levels
        else:
            damped, damped_gradient = self._damp(
                patterns, gradient, norm_curvature, noise_levels
            )
        rows, n_orient = patterns, design.n_orient
        if directions.shape[3] == 1:  # then a source moves along a single field
            rows, damped = (
                (_transpose(directions) @ fields.reshape(*directions.shape[:3], -1))[
                    :, :, 0
                ]
                for fields in (patterns, damped)
            )
            n_orient, directions = 1, xp.ones((*sources.shape, 1, 1))
        flat = directions.reshape(len(directions), -1, directions.shape[-1])
        gram = rows @ _transpose(damped)
        if flat.shape[2] > 1:
            gram = _sum_orients(gram * (flat @ _transpose(flat)), n_orient)
        right_side = (rows @ _transpose(damped_gradient)) * flat
        right_side = right_side.reshape(len(right_side), count, -1).sum(
            axis=2, keepdims=True
        )
        system = gram @ within
        system[:, diagonal, diagonal] += 1
        solved = xp.linalg.solve(system, xp.concatenate([gram, right_side], axis=2))
        response, free = solved[..., :-1] @ between, solved[..., -1:]
        stacked = between.reshape(-1, between.shape[-1]).T
        return _Block(
            schur=stacked @ response.reshape(stacked.T.shape),
            schur_rhs=-(stacked @ free.ravel()),
            mass_change=-(within @ free)[..., 0],
            coupled_change=lambda xi: (
                between @ xi - (within @ (response @ xi)[..., None])[..., 0]
            ),
            directions=directions,
            damped_patterns=damped,
            damped_gradient=damped_gradient,
        )

    def _transport_curvature(
        self, subjects: Array, polarities: Array, sources: Array, masses: Array
    ) -> tuple[Array, Array]:
        """Compute the transport term's Hessian in c, ``blockdiag(B_s) + V V'``.

        The arguments are (subject, heavy source). It returns B, within each subject, as
        (subject, source, source), and V, which couples the subjects through the heavy
        sites, as (subject, source, site).
        """
        xp, penalty, potentials = self.xp, self.penalty, self.potentials
        n_subjects, n_sites = penalty.transport.group_size, penalty.transport.n_sites
        tau, g = penalty.tau, penalty.g
        layers, sites = self.heavy // n_sites, self.heavy % n_sites
        slope = potentials.slope[subjects, polarities, sources]
        scaling = potentials.scaling[subjects, polarities, sources]
        received = potentials.share[subjects, layers, sites] * self.barycenter
        kernel = self.kernel[penalty.transport.source_sites[subjects, sources]]
        kernel = kernel.take(self.slots, axis=-1)
        if penalty.signed:
            kernel *= polarities[..., None] == layers
        site_weights = xp.sqrt(received) / potentials.arrival[subjects, layers, sites]
        routes = kernel * site_weights[:, None]
        routes *= (scaling * slope)[..., None]
        routes += 1e-100  # keeps denormals, which are slow, out of the products
        within = routes @ _transpose(routes)
        within *= -g / (g + tau) / tau
        carried = (routes @ xp.sqrt(received)[..., None])[..., 0]
        # At the sites left out, most of the curvature cancels as it does at the others.
        rest = xp.maximum(masses - carried, 0) * max(_LIGHT_SITE_SHARE, 1 / n_subjects)
        diagonal = xp.arange(masses.shape[1])
        within[:, diagonal, diagonal] += (carried + rest) * slope * (1 / tau + 1 / g)
        routes *= xp.sqrt(
            received / self.barycenter * g / (g + tau) / (tau * n_subjects)
        )[:, None]
        return within, routes

    def _damp(
        self, patterns: Array, gradient: Array, norm_curvature: Array, diagonal: Array
    ) -> tuple[Array, Array]:
        """Multiply both by ``M^-1``; ``M = diagonal + L diag(norm_curvature) L'``."""
        xp, invert = self.xp, self.design.backend.invert_positive
        n_rows, n_channels = patterns.shape[1:]
        curvature = xp.maximum(norm_curvature, _LEAST_CURVATURE)
        curvature = xp.repeat(curvature, self.design.n_orient, axis=1)
        places = xp.arange(min(n_rows, n_channels))
        if n_rows >= n_channels:
            system = _transpose(patterns) @ (curvature[..., None] * patterns)
            system[:, places, places] += diagonal[:, 0]
            inverse = invert(system)
            return patterns @ inverse, gradient @ inverse
        divided = patterns * (1 / diagonal)
        system = divided @ _transpose(patterns)
        system[:, places, places] += 1 / curvature
        solved = invert(system) @ divided
        damped_gradient = gradient / diagonal - gradient @ _transpose(divided) @ solved
        solved *= 1 / curvature[..., None]
        return solved, damped_gradient


def _transpose(matrices: Array) -> Array:
    return matrices.swapaxes(-1, -2)


def _sum_orients(matrices: Array, n_orient: int) -> Array:
    rows = reduce(add, (matrices[:, orient::n_orient] for orient in range(n_orient)))
    return reduce(add, (rows[..., orient::n_orient] for orient in range(n_orient)))
