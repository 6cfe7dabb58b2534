"""The false positive rate of a sign-flip cluster test on joint estimates.

Each study has 8 subjects and two conditions with the same sources, so that every
significant difference between the conditions is false.
"""

import mne
import numpy as np
from scipy.stats import binomtest
from studies import parse_arguments

import mne_group_inverse as mgi


def main() -> None:
    """Print the share of studies with a cluster at p <= 0.05."""
    arguments = parse_arguments(__doc__, studies={"type": int, "default": 200})
    heads = mgi.simulation.make_heads(8, sensors="opm", spacing="ico3", random_state=0)
    adjacency = mne.spatial_src_adjacency(heads.src)
    # One operator serves all studies, as their noise differs only in size.
    cov = mne.make_ad_hoc_cov(heads.infos[0])
    inv = mgi.make_group_inverse(heads.infos, heads.forwards, cov, heads.src, loose=0)
    gains = [
        mne.convert_forward_solution(f, force_fixed=True)["sol"]["data"]
        for f in heads.forwards
    ]
    n_false = 0
    for seed in range(arguments.studies):
        rng = np.random.default_rng([1, seed])
        study = mgi.simulation.simulate_study(
            heads, n_sources=3, n_times=6, random_state=seed
        )
        pairs = []
        for index, (gain, true) in enumerate(zip(gains, study.true_stcs, strict=True)):
            signal = gain @ true.data
            deviation = np.sqrt(
                study.noise_covs[index].data[0, 0] / study.evokeds[index].nave
            )
            noise = rng.normal(0, deviation, (2, *signal.shape))
            nave = cov.data[0] / deviation**2
            pairs.append(
                [
                    mne.EvokedArray(signal + own, heads.infos[index], nave=nave)
                    for own in noise
                ]
            )
        aligned = mgi.morph_to_template(mgi.apply_group_inverse(pairs, inv), inv)
        contrast = np.array([(first - second).data.T for first, second in aligned])
        p_values = mne.stats.spatio_temporal_cluster_1samp_test(
            contrast,
            threshold=1.5,
            stat_fun=lambda x: mne.stats.ttest_1samp_no_p(x, sigma=1e-3),
            adjacency=adjacency,
            n_permutations="all",
            buffer_size=None,
            verbose="error",
        )[2]
        n_false += bool((p_values <= 0.05).any())
    low, high = binomtest(n_false, arguments.studies).proportion_ci()
    print(
        f"{n_false} of {arguments.studies} null studies are significant: "
        f"{n_false / arguments.studies:.1%} (95% interval {low:.1%} to {high:.1%})"
    )


if __name__ == "__main__":
    main()
