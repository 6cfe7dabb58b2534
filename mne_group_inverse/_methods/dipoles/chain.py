"""One Markov chain on the model."""

from dataclasses import dataclass

import numpy as np

from ..._utils.parallel import stop_if_cancelled
from .model import (
    CLUSTER_ODDS,
    MAX_CLUSTERS,
    MAX_DIPOLES,
    PRESENCES,
    PRIVATE_RATE,
    PRIVATE_SHAPE,
    Candidates,
    DipoleModel,
    around,
    draw_sources,
    log_evidences,
    weigh_centres,
    weigh_sources,
    within_reach,
)

_CLUSTERS_PER_STAGE = 4
# A crowded start leaves half of the slots for births. Its clusters get a few rounds to
# reach the sources, and as many in which the spare ones may vanish.
_N_CROWDED, _N_SETTLING = MAX_CLUSTERS // 2, 3
# A scan of the whole cortex costs about as much as this many sweeps, so a long chain
# gives half of its time to each.
_SWEEPS_PER_SCAN = 3
_STEP_SIZES = (0.1, 0.5, 2.0)  # of the variances' logarithms
#: A move picks a cluster in proportion to its presence to this power. Rare clusters
#: come and go the most, and births must be balanced by picks of the newborn.
_PICKING_POWER = -2.0
_VARIANCES = ("noise", "background", "moment")


@dataclass
class Draws:
    """A chain's states after burn-in. Each array has a row per draw."""

    dipoles: np.ndarray  # (draw, subject, slot)
    noise: np.ndarray  # (draw, subject)
    background: np.ndarray
    moment: np.ndarray
    log_evidence: np.ndarray


def run_chain(
    model: DipoleModel,
    n_draws: int,
    seed: np.random.SeedSequence,
    starts_crowded: bool = False,
) -> tuple[Draws, "Chain"]:
    """Start, burn in for a third as many sweeps as are then kept, and sample."""
    chain = Chain(model, np.random.default_rng(seed))
    if starts_crowded:
        chain.crowd()
    else:
        chain.anneal()
    for _ in range(n_draws // 3):
        chain.advance(1)
    return resume_chain(model, n_draws, chain, 1)


def resume_chain(
    model: DipoleModel, n_draws: int, chain: "Chain", n_sweeps: int
) -> tuple[Draws, "Chain"]:
    """Go on with so many sweeps for each draw."""
    chain.model, states = model, []
    for _ in range(n_draws):
        chain.advance(n_sweeps)
        dipoles = np.sort(chain.dipoles, axis=1)[:, -MAX_DIPOLES:]
        variances = (chain.variances[name] for name in _VARIANCES)
        states.append((dipoles, *variances, chain.log_evidence))
    return Draws(*map(np.array, zip(*states, strict=True))), chain


class Chain:
    """The state, and the moves.

    ``dipoles`` is (subject, slot), with a source or -1: first a slot per cluster, then
    the private ones. To change their number, a move picks either a new item (half of
    the time) or one that exists, and draws it again with "none" among the options. The
    chance of that pick multiplies each option's odds.
    """

    def __init__(self, model: DipoleModel, rng: np.random.Generator) -> None:
        self.model, self.rng = model, rng
        self.n_subjects, self.n_sites = len(model.sites), len(model.scatter.norms)
        self.dipoles = np.full((self.n_subjects, MAX_CLUSTERS + MAX_DIPOLES), -1)
        self.clusters: dict[int, tuple[int, float]] = {}  # slot: centre, presence
        self.mixture = model.mixture_prior / model.mixture_prior.sum()
        self.private_rate = PRIVATE_SHAPE / PRIVATE_RATE
        self.bounds = dict(model.bounds)
        self.variances = {
            "noise": model.power,
            "background": model.power,
            "moment": np.clip(10 * np.median(model.power), *model.bounds["moment"]),
        }
        self._is_channel = np.arange(model.n_channels.max()) < model.n_channels[:, None]
        self._n_scans = 0
        self.log_evidence = -np.inf
        self.update_variances()

    def __getstate__(self) -> dict:
        """Leave the gains behind when a worker returns it; see ``resume_chain``."""
        return vars(self) | {"model": None}

    @property
    def private(self) -> np.ndarray:
        """The slots of the private dipoles, as a view."""
        return self.dipoles[:, MAX_CLUSTERS:]

    def anneal(self) -> None:
        """Find the strong clusters first, under a noise floor that halves in stages.

        Private dipoles wait, since what the whole group shows is surer.
        """
        low, high = self.bounds["noise"]
        floor = self.model.power / 2
        while True:
            self.bounds["noise"] = np.maximum(floor, low), high
            self.variances["noise"] = np.maximum(floor, low)
            for _ in range(_CLUSTERS_PER_STAGE):
                count = len(self.clusters)
                self.move_cluster(None)
                self.update_variances()
                self.settle_clusters()
                self.update_variances()
                if len(self.clusters) == count:
                    break
            for slot in list(self.clusters):
                self.move_cluster(slot)
            floor = floor / 2
            if np.median(floor / self.model.level) < 1:
                break
        self.bounds["noise"] = low, high

    def crowd(self) -> None:
        """Begin with too many clusters, at random places.

        Annealing favours the mode with the fewest sources. Chains that all began so
        would agree without having seen another.
        """
        for slot in range(_N_CROWDED):
            centre = int(self.rng.integers(self.n_sites))
            is_there = self.model.sites == centre
            self.clusters[slot] = centre, PRESENCES[-1]
            self.dipoles[:, slot] = np.where(
                is_there.any(axis=1), is_there.argmax(axis=1), -1
            )
        for _ in range(_N_SETTLING):
            self.update_variances()
        for may_vanish in _N_SETTLING * [False] + _N_SETTLING * [True]:
            for slot in list(self.clusters):
                self.move_cluster(slot, is_local=True, may_vanish=may_vanish)
            self.update_variances()

    def advance(self, n_sweeps: int) -> None:
        """Go on to the next draw, with at least one scan."""
        for sweep in range(n_sweeps):
            if sweep % _SWEEPS_PER_SCAN == 0:
                self.scan()
            self.sweep()

    def scan(self) -> None:
        """Make a move over the whole cortex: of a cluster, or of private dipoles."""
        self._n_scans += 1
        if self._n_scans % 2:
            self._pick_cluster()
        else:
            self.move_private()

    def sweep(self) -> None:
        """Make a round of the other moves."""
        self._pick_cluster(relabel=True)
        self._pick_cluster(is_local=True)
        self.settle_clusters()
        self.update_priors()
        self.update_variances()

    def move_cluster(
        self,
        slot: int | None,
        *,
        is_local: bool = False,
        relabel: bool = False,
        may_vanish: bool = True,
    ) -> None:
        """Draw a cluster (None: a new one) together with all its dipoles.

        With ``is_local``, only the centres of one neighbourhood are weighed. With
        ``relabel``, no dipole moves: the cluster only takes private dipoles, and leaves
        its own as private ones.
        """
        if slot is None:
            free = set(range(MAX_CLUSTERS)) - self.clusters.keys()
            if not free:
                return
            slot = min(free)
        centres, shares = self._offer_centres(slot, is_local)
        self.clusters.pop(slot, None)
        members, self.dipoles[:, slot] = self.dipoles[:, slot].copy(), -1
        model = self.model
        if relabel:
            self._add_private(members)
            candidates = self._weigh_private()
        else:
            candidates = self._weigh(within_reach(model.scatter, centres))
        logs = weigh_centres(
            candidates, centres, model.sites, model.scatter, self.mixture, PRESENCES
        )
        logs += np.log(shares)[:, None]
        if may_vanish:
            picked, others = PRESENCES**_PICKING_POWER, self._picking_weights()
            logs += np.log((len(others) + 1) * picked / (picked + others.sum()))
        logs = np.append(
            logs, np.log(len(PRESENCES) / CLUSTER_ODDS) if may_vanish else -np.inf
        )
        sums = np.cumsum(np.exp(logs - logs.max()))
        if not np.isfinite(sums[-1]):
            raise FloatingPointError("The dipole sampler overflowed; check the units.")
        choice = int(np.searchsorted(sums, self.rng.random() * sums[-1], side="right"))
        index, level = divmod(choice, len(PRESENCES))
        if index == len(centres):
            return
        self.clusters[slot] = int(centres[index]), PRESENCES[level]
        members = self._draw(candidates, self._site_odds(slot))
        self.dipoles[:, slot] = members
        if relabel:
            (takers,) = np.nonzero(members >= 0)
            taken = (self.private[takers] == members[takers, None]).argmax(axis=1)
            self.private[takers, taken] = -1

    def settle_clusters(self) -> None:
        """Draw each cluster anew, near where it is."""
        for slot in self.rng.permutation(list(self.clusters)):
            self.move_cluster(slot, is_local=True, may_vanish=False)

    def move_private(self) -> None:
        """Draw one private dipole of each subject anywhere on the cortex."""
        is_new = self.rng.random(self.n_subjects) < 0.5
        exists = self.private >= 0
        picks = (exists * self.rng.random(exists.shape)).argmax(axis=1)
        self.private[~is_new, picks[~is_new]] = -1
        candidates = self._weigh(
            np.ones(self.n_sites, bool), is_new | exists.any(axis=1)
        )
        candidates.absent[:] *= 1 + (self.private >= 0).sum(axis=1)
        odds = np.full(self.n_sites, self.private_rate / self.n_sites)
        self._add_private(self._draw(candidates, odds))

    def update_priors(self) -> None:
        """Draw the rate of private dipoles, and how widely dipoles scatter."""
        shape = PRIVATE_SHAPE + (self.private >= 0).sum()
        self.private_rate = self.rng.gamma(shape) / (PRIVATE_RATE + self.n_subjects)
        counts = self.model.mixture_prior.copy()
        for slot, (centre, _) in self.clusters.items():
            (subjects,) = np.nonzero(self.dipoles[:, slot] >= 0)
            sites = self.model.sites[subjects, self.dipoles[subjects, slot]]
            chances = around(self.model.scatter, centre)[:, sites].T * self.mixture
            chances /= chances.sum(axis=1, keepdims=True)
            counts += self.rng.multinomial(1, chances).sum(axis=0)
        self.mixture = self.rng.dirichlet(counts)

    def update_variances(self) -> None:
        """Take Metropolis steps on their logarithms."""
        current = self._log_evidences(self.variances)
        for name in 2 * _VARIANCES:
            old, (low, high) = self.variances[name], self.bounds[name]
            size = _STEP_SIZES[self.rng.integers(len(_STEP_SIZES))]
            new = old * np.exp(size * self.rng.standard_normal(np.shape(old)))
            new = np.where((low <= new) & (new <= high), new, old)
            trial = self._log_evidences(self.variances | {name: new})
            gained = trial - current if np.ndim(old) else (trial - current).sum()
            accepted = gained > -self.rng.exponential(size=np.shape(old))
            self.variances[name] = np.where(accepted, new, old)
            current = np.where(accepted, trial, current)
        self.log_evidence = float(current.sum())

    def _pick_cluster(self, **options: bool) -> None:
        if self.rng.random() < 0.5:
            self.move_cluster(None, **options)
        elif self.clusters:
            weights = self._picking_weights()
            slot = self.rng.choice(list(self.clusters), p=weights / weights.sum())
            self.move_cluster(slot, **options)

    def _offer_centres(
        self, slot: int, is_local: bool
    ) -> tuple[np.ndarray, np.ndarray]:
        """Choose the centres that a move weighs, and give each one's prior share.

        A local move draws a pivot among the centre's neighbours (anywhere, for a new
        cluster), and offers the pivot's neighbours. A share is then the chance that
        this centre would have drawn the same pivot, which makes it a Gibbs step.
        """
        if not is_local:
            return np.arange(self.n_sites), np.full(self.n_sites, 1 / self.n_sites)
        start, sites = self.model.scatter.start, self.model.scatter.sites
        if slot in self.clusters:
            centre = self.clusters[slot][0]
            pivot = sites[self.rng.integers(start[centre], start[centre + 1])]
        else:
            pivot = self.rng.integers(self.n_sites)
        centres = sites[start[pivot] : start[pivot + 1]].astype(int)
        return centres, 1 / (start[centres + 1] - start[centres])

    def _picking_weights(self) -> np.ndarray:
        presences = [presence for _, presence in self.clusters.values()]
        return np.power(presences, _PICKING_POWER)

    def _precision(self, variances: dict[str, np.ndarray]) -> np.ndarray:
        noise = variances["background"][:, None] * self.model.background
        return self._is_channel / (noise + variances["noise"][:, None])

    def _arguments(self, precision: np.ndarray, moment: np.ndarray) -> tuple:
        model = self.model
        first = np.ascontiguousarray(precision[:, : model.data.shape[2]])
        return (
            model.gains,
            model.data,
            model.n_times,
            self.dipoles,
            first,
            float(moment),
        )

    def _log_evidences(self, variances: dict[str, np.ndarray]) -> np.ndarray:
        model, precision = self.model, self._precision(variances)
        constants = np.log(np.where(self._is_channel, precision / (2 * np.pi), 1))
        misfit = (precision[:, model.data.shape[2] :] * model.tail).sum(axis=1)
        rest = (model.n_times * constants.sum(axis=1) - misfit) / 2
        return rest + log_evidences(*self._arguments(precision, variances["moment"]))

    def _weigh(
        self, site_mask: np.ndarray, subject_mask: np.ndarray | bool = True
    ) -> Candidates:
        stop_if_cancelled()
        has_room = (self.dipoles >= 0).sum(axis=1) < MAX_DIPOLES
        arguments = self._arguments(
            self._precision(self.variances), self.variances["moment"]
        )
        arguments += (
            self.model.sites,
            self.model.site_weights,
            site_mask,
            has_room & subject_mask,
        )
        return weigh_sources(*arguments)

    def _weigh_private(self) -> Candidates:
        """Weigh each private dipole as a member, by undoing its prior."""
        exists = self.private >= 0
        start = np.append(0, np.cumsum(exists.sum(axis=1)))
        absent = np.full(self.n_subjects, self.private_rate / self.n_sites)
        return Candidates(start, self.private[exists], np.ones(start[-1]), absent)

    def _site_odds(self, slot: int) -> np.ndarray:
        centre, presence = self.clusters[slot]
        chances = self.mixture @ around(self.model.scatter, centre)
        return presence / (1 - presence) * chances

    def _draw(self, candidates: Candidates, odds: np.ndarray) -> np.ndarray:
        uniforms = self.rng.random(self.n_subjects)
        return draw_sources(candidates, self.model.sites, odds, uniforms)

    def _add_private(self, sources: np.ndarray) -> None:
        (subjects,) = np.nonzero(sources >= 0)
        self.private[subjects, self.private[subjects].argmin(axis=1)] = sources[
            subjects
        ]
