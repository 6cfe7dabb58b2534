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

from ..._backends import Array
from ..design import Design
from .dual import DELTA, Penalty, Potentials

# A mass m adds a curvature of up to m / tau; these are in units of tau * variance.
_LIGHT_SOURCE = 0.1
_LIGHT_SITE = 0.003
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
    pull: Array  # B y + V xi at xi = 0
    pull_change: Callable[[Array], Array]  # what xi adds to it
    bearings: Array  # d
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
        variances: Array,
        correlation: Array,
        potentials: Potentials,
        masses: Array,
        max_sources: int,
    ) -> None:
        self.design, self.penalty, self.variances = design, penalty, variances
        self.correlation, self.potentials = correlation, potentials
        self.xp = xp = design.xp
        self.masses, self.max_sources = masses.reshape(len(masses), -1), max_sources
        barycenter = xp.exp(potentials.log_barycenter).ravel()
        light = _LIGHT_SITE * penalty.tau * float(variances.min())
        count = min(max(int((barycenter > light).sum()), 1), 2 * max_sources)
        self.heavy = xp.argpartition(-barycenter, count - 1)[:count]
        self.barycenter = xp.maximum(barycenter[self.heavy], 1e-200)
        transport = penalty.transport
        sites, self.slots = xp.unique(
            self.heavy % transport.n_sites, return_inverse=True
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
        schur = sum((block.schur for block in blocks), xp.eye(len(self.heavy)))
        coupling = xp.linalg.solve(schur, sum(block.schur_rhs for block in blocks))
        directions = []
        for block in blocks:
            pull = block.pull + block.pull_change(coupling)
            currents = pull[..., None, None] * block.bearings
            currents = currents.reshape(len(pull), -1, currents.shape[-1])
            correction = _transpose(currents) @ block.damped_patterns
            directions.append(-block.damped_gradient - correction)
        return xp.concatenate(directions)

    def _eliminate(self, part: slice, gradient: Array) -> _Block:
        xp, design = self.xp, self.design
        masses, variances = self.masses[part], self.variances[part]
        light = _LIGHT_SOURCE * self.penalty.tau * variances[:, 0]
        count = min(max(int((masses > light).sum(axis=1).max()), 1), self.max_sources)
        picks = xp.argpartition(-masses, count - 1, axis=1)[:, :count]
        subjects = xp.arange(part.start, part.stop)[:, None]
        polarities, sources = picks // design.n_sources, picks % design.n_sources
        masses = self.masses[subjects, picks]
        within, between = self._transport_curvature(
            subjects, polarities, sources, masses
        )
        patterns = design.patterns(part, sources)
        diagonal = xp.arange(count)
        # The channels are the gain's principal axes, so dust adds about a diagonal.
        dust = _LIGHT_SOURCE_SHARE * (
            self.masses[part].sum(axis=1) - masses.sum(axis=1)
        )
        dust *= (1 / self.penalty.tau / gradient.shape[1] + 1 / DELTA) / design.n_orient
        variances = variances + dust[:, None, None] * design.channel_power[part]
        damped, damped_gradient = patterns / variances, gradient / variances
        if self.penalty.signed:
            bearings = (1.0 - 2.0 * polarities)[..., None, None]
        else:
            strength = self.potentials.strength[subjects, 0, sources]
            bearings = self.correlation[subjects, sources] / strength[..., None, None]
            bending = masses / strength  # the norm adds this times (I - d d')
            if bearings.shape[2:] == (1, 1):  # then I - d d' is a multiple of d d'
                within[:, diagonal, diagonal] += (
                    bending
                    * (self.penalty.delta / strength) ** 2
                    / xp.maximum(bearings[..., 0, 0] ** 2, 1e-12)
                )
            else:
                within[:, diagonal, diagonal] -= bending
                damped, damped_gradient = self._damp(
                    patterns, gradient, bending, variances
                )

        flat = bearings.reshape(len(bearings), -1, bearings.shape[-1])
        gram = patterns @ _transpose(damped)
        gram *= (
            flat * _transpose(flat) if flat.shape[2] == 1 else flat @ _transpose(flat)
        )
        if design.n_orient > 1:
            gram = _sum_orients(gram, design.n_orient)
        drive = (patterns @ _transpose(damped_gradient)) * flat
        drive = drive.reshape(len(drive), count, -1).sum(axis=2, keepdims=True)
        system = gram @ within
        system[:, diagonal, diagonal] += 1
        solved = xp.linalg.solve(system, xp.concatenate([gram, drive], axis=2))
        response, free = solved[..., :-1] @ between, solved[..., -1:]
        stacked = between.reshape(-1, between.shape[-1]).T
        return _Block(
            schur=stacked @ response.reshape(stacked.T.shape),
            schur_rhs=-(stacked @ free.ravel()),
            pull=-(within @ free)[..., 0],
            pull_change=lambda xi: (
                between @ xi - (within @ (response @ xi)[..., None])[..., 0]
            ),
            bearings=bearings,
            damped_patterns=damped,
            damped_gradient=damped_gradient,
        )

    def _transport_curvature(
        self, subjects: Array, polarities: Array, sources: Array, masses: Array
    ) -> tuple[Array, Array]:
        """Build B and V."""
        xp, penalty, potentials = self.xp, self.penalty, self.potentials
        n_subjects, n_sites = self.design.n_subjects, penalty.transport.n_sites
        tau, g = penalty.tau, penalty.g
        layers, sites = self.heavy // n_sites, self.heavy % n_sites
        slope = potentials.slope[subjects, polarities, sources]
        scaling = potentials.scaling[subjects, polarities, sources]
        received = potentials.share[subjects, layers, sites] * self.barycenter
        kernel = self.kernel[penalty.transport.anchors[subjects, sources]]
        kernel = kernel.take(self.slots, axis=-1)
        if penalty.signed:
            kernel *= polarities[..., None] == layers
        pull = xp.sqrt(received) / potentials.arrival[subjects, layers, sites]
        routes = kernel * pull[:, None]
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
        self, patterns: Array, gradient: Array, bending: Array, diagonal: Array
    ) -> tuple[Array, Array]:
        """Multiply both by the inverse of ``M = diagonal + L diag(bending) L'``."""
        xp = self.xp
        n_rows, n_channels = patterns.shape[1:]
        bending = xp.repeat(bending, self.design.n_orient, axis=1)[..., None]
        if n_rows >= n_channels:
            system = _transpose(patterns) @ (bending * patterns)
            inverse = xp.linalg.inv(system + diagonal * xp.eye(n_channels))
            return patterns @ inverse, gradient @ inverse
        scaled = patterns / diagonal
        system = (scaled @ _transpose(patterns)) * _transpose(bending)
        damped = xp.linalg.inv(system + xp.eye(n_rows)) @ scaled
        correction = (gradient @ _transpose(scaled)) @ (bending * damped)
        return damped, gradient / diagonal - correction


def _transpose(matrices: Array) -> Array:
    return matrices.swapaxes(-1, -2)


def _sum_orients(matrices: Array, n_orient: int) -> Array:
    rows = reduce(add, (matrices[:, orient::n_orient] for orient in range(n_orient)))
    return reduce(add, (rows[..., orient::n_orient] for orient in range(n_orient)))
