"""A kinematic fit of pp → dπ⁺ at 425 MeV, after the test in the FUMILI paper (JINR E10-98-318).

    python docs/examples/kinematic_fit.py

The pion crosses a dipole and two wire chambers of three planes each: six measurements for three parameters,
tan θxz, tan θyz and the momentum. The deuteron is not measured. Its mass gives one equality, and its hit on the
forward hodoscope three inequalities: on both coordinates and on the time of flight.

The reaction and the constraints are the paper's; the detector is a simple stand-in. Units are GeV, m and ns.
"""

import numpy as np
from scipy.optimize import NonlinearConstraint

from pede.fumili import least_squares_batch

PROTON, DEUTERON, PION = 0.938272, 1.875613, 0.139570
ENERGY = 2 * PROTON + 0.425  # of beam and target
BEAM = (0.425 * (0.425 + 2 * PROTON)) ** 0.5

KICK = 0.1  # the dipole adds KICK / p to the slope in x
TO_DIPOLE, TO_HODOSCOPE, LIGHT = 0.4, 3.0, 0.299792458
PLANES = np.array([0.30, 0.32, 0.34, 0.60, 0.62, 0.64])  # behind the dipole
WIRES = np.radians([0, 30, -30, 0, 30, -30])
RESOLUTION = 0.001
# The wire coordinates are linear in the two slopes and 1/p.
RESPONSE = np.array(
    [(TO_DIPOLE + PLANES) * np.cos(WIRES), (TO_DIPOLE + PLANES) * np.sin(WIRES), KICK * PLANES * np.cos(WIRES)]
)

# The missing mass squared, then the deuteron's x, y and time of flight.
LOWER = np.array([DEUTERON**2, -0.22, -0.09, 26.5])
UPPER = np.array([DEUTERON**2, 0.22, 0.09, 28.5])


def residuals(x, hits):
    """For one event or for many."""
    return (np.concatenate([x[..., :2], 1 / x[..., 2:]], axis=-1) @ RESPONSE - hits) / RESOLUTION


def residual_derivatives(x, hits):
    chain = np.ones_like(x)
    chain[..., 2] = -1 / x[..., 2] ** 2
    return chain[..., None, :] * (RESPONSE.T / RESOLUTION)


def recoil(tx, ty, p):
    """The pion's momentum along the beam and its energy; then the same of what is missing."""
    pz, energy = p / (1 + tx * tx + ty * ty) ** 0.5, (p * p + PION**2) ** 0.5
    return pz, energy, BEAM - pz, ENERGY - energy


def deuteron(tx, ty, p):
    """The four constrained quantities, from numbers or from arrays."""
    pz, _, missing_pz, missing_energy = recoil(tx, ty, p)
    mass2 = missing_energy**2 - (BEAM**2 - 2 * BEAM * pz + p * p)
    lever = -TO_HODOSCOPE * pz / missing_pz
    return [mass2, lever * tx, lever * ty, TO_HODOSCOPE / LIGHT * missing_energy / missing_pz]


def deuteron_derivatives(tx, ty, p):
    pz, energy, missing_pz, missing_energy = recoil(tx, ty, p)
    turn = -pz / (1 + tx * tx + ty * ty)
    dx, dy, dp = turn * tx, turn * ty, pz / p  # of pz
    lever, dlever = -TO_HODOSCOPE * pz / missing_pz, -TO_HODOSCOPE * BEAM / missing_pz**2
    flight, slowness = TO_HODOSCOPE / LIGHT / missing_pz, missing_energy / missing_pz
    return [
        [2 * BEAM * dx, 2 * BEAM * dy, 2 * (BEAM * dp - ENERGY * p / energy)],
        [dlever * dx * tx + lever, dlever * dy * tx, dlever * dp * tx],
        [dlever * dx * ty, dlever * dy * ty + lever, dlever * dp * ty],
        [flight * slowness * dx, flight * slowness * dy, flight * (slowness * dp - p / energy)],
    ]


CONSTRAINT = NonlinearConstraint(
    lambda x, hits: np.array(deuteron(*x.T)).T,
    LOWER,
    UPPER,
    jac=lambda x, hits: np.array(deuteron_derivatives(*x.T)).transpose(2, 0, 1),
)


def pion_momentum(tx, ty):
    """Two-body kinematics:  ENERGY·E − BEAM·p·cos θ = a."""
    along = BEAM / np.sqrt(1 + tx * tx + ty * ty)
    a, b = (ENERGY**2 - BEAM**2 + PION**2 - DEUTERON**2) / 2, ENERGY**2 - along**2
    return (a * along + ENERGY * np.sqrt(a * a - PION**2 * b)) / b


def simulate(count, seed=1):
    """The true parameters and the hits of events whose deuteron reaches the hodoscope."""
    rng = np.random.default_rng(seed)
    tx, ty = rng.uniform(-0.25, 0.25, 3 * count + 100), rng.uniform(-0.1, 0.1, 3 * count + 100)
    truth = np.column_stack([tx, ty, pion_momentum(tx, ty)])
    seen = np.array(deuteron(*truth.T)).T
    truth = truth[((seen >= LOWER) & (seen <= UPPER))[:, 1:].all(axis=1)][:count]
    return truth, RESOLUTION * (residuals(truth, 0) + rng.normal(size=(count, len(PLANES))))


def fit(hits, constraints=CONSTRAINT, **options):
    """As in the paper, every pion starts along the beam."""
    start = np.tile([0, 0, pion_momentum(0, 0)], (len(hits), 1))
    return least_squares_batch(residuals, start, residual_derivatives, constraints=constraints, args=(hits,), **options)


def momentum_resolution(fits, truth):
    return np.std(fits.x[:, 2] / truth[:, 2] - 1)


def shrinkage(fits):
    """For each event and parameter: the move of the minimum from T to 10 T over that from 10 T to 100 T."""
    moves = np.diff(fits.penalty_path, axis=1)
    return moves[:, 0] / moves[:, 1]


def main():
    truth, hits = simulate(3000)
    free, constrained = fit(hits, constraints=()), fit(hits)
    for name, fits in (("without constraints", free), ("with constraints", constrained)):
        print(
            f"{name:20} {fits.success.sum()} of {len(hits)} converged, mean chi2 {2 * fits.cost.mean():.2f}, "
            f"Δp/p = {momentum_resolution(fits, truth):.3%}"
        )
    print("successive penalty steps shrink by (median):", np.nanmedian(shrinkage(constrained), axis=0).round(2))


if __name__ == "__main__":
    main()
