"""Align a beam telescope from its hits. docs/tutorial.md explains the steps.

    python docs/examples/telescope.py

Units are mm and rad. A geometry has a row (x, y, angle about the beam) for each plane.
"""

import numpy as np

import pede

Z = np.array([0.0, 150.0, 300.0, 400.0, 550.0, 700.0])
PLANES = len(Z)
RESOLUTION = 0.004
SCATTERING = 7e-5  # rms kink in a plane, for each of x and y
LABELS = 10 * np.arange(1, PLANES + 1)[:, None] + [1, 2, 6]  # Δu, Δv and γ of each plane
NOMINAL = np.zeros((PLANES, 3))


def rotations(geometry):
    """(plane, 2, 2), with the axes u and v as rows."""
    cos, sin = np.cos(geometry[:, 2]), np.sin(geometry[:, 2])
    return np.array([[cos, sin], [-sin, cos]]).transpose(2, 0, 1)


def to_local(points, geometry):
    return np.einsum("pax,tpx->tpa", rotations(geometry), points - geometry[:, :2])


def to_global(hits, geometry):
    return np.einsum("pax,tpa->tpx", rotations(geometry), hits) + geometry[:, :2]


def misaligned(rng, shift=0.2, angle=0.02):
    geometry = rng.normal(0, [shift, shift, angle], (PLANES, 3))
    geometry[[0, -1]] = 0  # the end planes define the frame
    return geometry


def simulate(rng, geometry, tracks=20_000):
    """Hits (track, plane, 2) in each sensor's own u and v; NaN where a plane saw nothing."""
    kinks = rng.normal(0, SCATTERING, (tracks, PLANES, 2))
    slopes = rng.normal(0, 1e-3, (tracks, 1, 2)) + kinks.cumsum(axis=1)  # behind each plane
    steps = np.concatenate([rng.uniform(-5, 5, (tracks, 1, 2)), slopes[:, :-1] * np.diff(Z)[:, None]], axis=1)
    hits = rng.normal(to_local(steps.cumsum(axis=1), geometry), RESOLUTION)
    noise = rng.random((tracks, PLANES)) < 0.001
    hits[noise] += rng.uniform(-1, 1, (noise.sum(), 2))
    hits[rng.random((tracks, PLANES)) < 0.05] = np.nan
    return hits


def straight_lines(points):
    """Where a line through each track's points crosses the planes, and its slopes."""
    seen = np.isfinite(points)
    z = np.where(seen, Z[:, None], np.nan)
    mean_z, mean = np.nanmean(z, axis=1, keepdims=True), np.nanmean(points, axis=1, keepdims=True)
    slopes = np.nanmean((z - mean_z) * points, axis=1, keepdims=True) / np.nanvar(z, axis=1, keepdims=True)
    return mean + slopes * (Z[:, None] - mean_z), slopes


def broken_lines(hits, geometry):
    """Records whose local parameters are the offsets (x, y) of the track from a straight line, at each plane."""
    hits, turn = hits[np.isfinite(hits[..., 0]).sum(axis=1) >= 4], rotations(geometry)
    crossings, slopes = straight_lines(to_global(hits, geometry))
    predicted = to_local(crossings, geometry)

    # One row for each coordinate of a hit, and then one for each kink at an inner plane
    tracks, kink_rows = len(hits), 2 * (PLANES - 2)
    rmeas = (hits - predicted).reshape(tracks, -1)
    sigma = np.where(np.isnan(rmeas), 0, RESOLUTION)  # 0 marks a missing hit
    by_plane = pede.rigidbody.derivatives(predicted, np.einsum("pax,tpx->tpa", turn, slopes))
    dergl = by_plane[..., [0, 1, 5]].reshape(tracks, -1, 3)

    # A hit sees the two offsets at its plane. A kink is the slope behind a plane less the slope before it.
    hit_derlc = np.einsum("pq,pax->paqx", np.eye(PLANES), turn).reshape(2 * PLANES, -1)
    kink_derlc = np.kron(np.diff(np.diff(np.eye(PLANES), axis=0) / np.diff(Z)[:, None], axis=0), np.eye(2))

    # A kink is "measured" as 0 ± SCATTERING, and has no global derivatives
    return pede.Records.from_arrays(
        derlc=np.vstack([hit_derlc, kink_derlc]),
        dergl=np.pad(dergl, [(0, 0), (0, kink_rows), (0, 0)]),
        labels=np.pad(LABELS.repeat(2, axis=0), [(0, kink_rows), (0, 0)]),
        rmeas=np.pad(rmeas, [(0, 0), (0, kink_rows)]),
        sigma=np.pad(sigma, [(0, 0), (0, kink_rows)], constant_values=SCATTERING),
    )


def moved(geometry, corrections):
    """The shifts are along each sensor's own axes."""
    shifts = np.einsum("pax,pa->px", rotations(geometry), corrections[:, :2])
    return geometry + np.column_stack([shifts, corrections[:, 2]])


def align(hits, geometry, most_rounds=10):
    """The aligned geometry, and the last fit."""
    for number in range(1, most_rounds + 1):
        records = broken_lines(hits, geometry)
        result = pede.solve(records, method="auto", chisqcut=(30, 6), fixed=LABELS[[0, -1]].ravel())
        corrections = np.zeros(LABELS.shape)  # a dead plane has no labels in the result
        corrections[np.isin(LABELS, result.labels)] = result.values
        geometry = moved(geometry, corrections)
        largest = np.abs(result.values[~result.fixed] / result.errors[~result.fixed]).max()
        print(f"round {number}: moved by up to {largest:.2f} sigma, chi2/ndf {result.chi2 / result.ndf:.3f}")
        if largest < 0.1:
            return geometry, result
    raise RuntimeError(f"The geometry still moves after {most_rounds} rounds")


def plot(before, after, path):
    """The unbiased residuals in u of each plane, from two outcomes of `result.residuals`."""
    import matplotlib.pyplot as plt

    figure, axes = plt.subplots(2, PLANES, figsize=(12, 4.5), sharey="row", layout="constrained")
    for row, found, name, reach in zip(axes, (before, after), ("before", "after"), (1200, 60), strict=True):
        for axis, label in zip(row, LABELS[:, 0], strict=True):
            axis.hist(1000 * found.unbiased[found.label == label], bins=100, range=(-reach, reach), histtype="step")
            axis.set_title(f"plane {label // 10}, {name}")
    figure.supxlabel("unbiased residual in u (µm)")
    figure.supylabel("hits")
    figure.savefig(path)


if __name__ == "__main__":
    rng = np.random.default_rng(2)
    truth = misaligned(rng)
    hits = simulate(rng, truth)
    geometry, result = align(hits, NOMINAL)

    pulls = (geometry - truth).ravel()[~result.fixed] / result.errors[~result.fixed]
    print(f"end code {result.code}; (fitted - true) / error has an rms of {np.sqrt(np.mean(pulls**2)):.2f}")

    # The last fit moved next to nothing, so its residuals are those of the geometry that made the records
    before, after = (result.residuals(broken_lines(hits, each)) for each in (NOMINAL, geometry))
    plot(before, after, "residuals.png")
