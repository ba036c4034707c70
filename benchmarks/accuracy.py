"""How each tracker does on phantoms whose tracts are known, as a Markdown table."""

import sys

import numpy as np

import dtxr

TRACKERS = {
    "`principal`": {},
    "`fact`": {"method": "fact"},
    "`projection`": {"method": "projection"},
    "`projection`, no eigenvalue map": {"method": "projection", "eigenvalue_map": "none"},
    "`tensorline`": {"method": "tensorline"},
    "`mls`": {"method": "mls"},
    "`mls`, `radius=6`": {"method": "mls", "radius": 6},
    "`bootstrap`": {"method": "bootstrap"},
    "`peaks` of `csd`": {"method": "peaks", "model": lambda scan: scan.dti.odf().dti.peaks()},
    "`peaks` of `multi_tensor`": {"method": "peaks", "model": dtxr.multi_tensor},
    "`peaks`, regularised": {
        "method": "peaks",
        "model": lambda scan: scan.dti.fit().dti.regularize_directions(),
    },
    "`odf` of `csd`": {"method": "odf", "model": dtxr.odf},
    "`posterior`": {"method": "posterior", "model": dtxr.ball_and_sticks},
}
PHANTOMS = {
    "ring": {"name": "ring"},
    "crossing": {"name": "crossing"},
    "gap": {"name": "gap"},
    "mixed crossing": {"name": "crossing", "mixture": True, "bvals": 3000, "bvecs": 60},
}
LEVELS, SEEDS, DRAWS = (10, 20, 40), 200, 5


def trial(name, scan, model=dtxr.fit, **options):
    """For each seed: whether its streamline is right, and its mean distance from the true path."""
    tube, reach = scan.phantom_tube_radius, 0.75 * float(scan.x.max())
    across = np.random.default_rng(0).uniform(-0.35 * tube, 0.35 * tube, (SEEDS, 2))
    if name == "ring":
        turn = 2 * np.pi * scan.phantom_radius
        seeds, limits = (
            np.insert(across + np.array([scan.phantom_radius, 0]), 1, 0, axis=1),
            {"max_length": turn},
        )
    else:
        seeds, limits = np.insert(across, 0, -reach, axis=1), {"min_fa": 0} if name == "crossing" else {}
    start = scan if options.get("method") == "bootstrap" else model(scan)
    tracts = start.dti.track(seeds, **limits, **options).compute()
    right, errors = np.zeros(SEEDS, bool), np.full(SEEDS, np.nan)
    for n, line, length in zip(
        tracts.to_dataset().seed.values, tracts.streamlines, tracts.lengths(), strict=True
    ):
        x, y, z = line.T
        section = np.column_stack([np.hypot(x, y) - scan.phantom_radius if name == "ring" else y, z])
        arrived = length > 0.95 * turn if name == "ring" else x.max() > reach
        right[n] = arrived and np.linalg.norm(section, axis=1).max() < tube
        errors[n] = np.linalg.norm(section - across[n], axis=1).mean()
    return right, errors


def main():
    print("| phantom | tracker |", " | ".join(f"SNR {snr}" for snr in LEVELS), "|\n" + "|---" * 5 + "|")
    for kind in sys.argv[1:] or PHANTOMS:
        name = PHANTOMS[kind]["name"]
        scans = [
            [dtxr.phantom(**PHANTOMS[kind], snr=snr, random_seed=n).compute() for n in range(DRAWS)]
            for snr in LEVELS
        ]
        for number, (title, options) in enumerate(TRACKERS.items()):
            if kind == "crossing" and "model" in options:  # its signal has no fibres to find
                continue
            results = [
                np.concatenate([trial(name, scan, **options) for scan in draws], axis=1) for draws in scans
            ]
            cells = [f"{right.mean():.0%}, {np.nanmean(errors):.2f}" for right, errors in results]
            print("|", " | ".join(["" if number else kind, title, *cells]), "|", flush=True)


if __name__ == "__main__":
    main()
