"""Entries that the numpydocs of several methods share. ``%(name)s`` inserts one."""

import re
from inspect import cleandoc

_ENTRIES = {
    "alpha": """
        alpha : "auto" | float
            The penalty, as a fraction in (0, 1] of the smallest one that silences every
            source. ``"auto"`` finds it from the data. With several windows it is that
            of the strongest, and the others' penalties change in proportion.
        """,
    "n_sources": """
        n_sources : float | None
            Chooses ``alpha`` to give this many active vertices per subject on average.
        """,
    "spread": """
        spread : float
            The distance, in metres, at which moving a source towards those of the other
            subjects costs as much as creating it. Set it to how far you expect one
            source to scatter between subjects: 0.01 for primary sensory cortex on the
            subjects' own anatomies, and up to 0.03 for association cortex or a template
            head. Too small a value draws sources together that truly differ; a large
            one leaves each subject more on its own.
        """,
    "q": """
        q : 0.5 | 1
            The exponent of the penalty. 0.5 is sparser; 1 is convex.
        """,
    "signed": """
        signed : bool
            False solves a whole window at once, for any orientations. True solves each
            sample alone and asks subjects to agree in polarity, as in the paper; it
            needs fixed orientations.
        """,
    "sampling": """
        n_chains : int
            The number of Markov chains, which run in parallel.
        n_samples : int
            The draws that are kept of each chain, after burn-in.
        random_state : int | numpy.random.Generator | None
            The seed. The result's ``params`` has the one that was used.
        """,
    "lambda2": """
        lambda2 : float
            The regularisation, as in :func:`mne.minimum_norm.apply_inverse`.
        """,
    "computed_by_mne": """
        MNE computes it for each subject, with the operator's ``loose``, ``depth`` and
        rank.
        """,
    "peak_dipole": """
        It is a map, not a model of the data. Its residuals, explained variance and
        held-out error are those of one dipole at the map's peak.
        """,
}


def fill_doc(doc: str) -> str:
    """Insert the entries into a numpydoc that has no indentation."""
    return re.sub(r"%\((\w+)\)s", lambda match: cleandoc(_ENTRIES[match[1]]), doc)
