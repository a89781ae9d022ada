"""The rigid-body helpers against finite differences of exact motions."""

import doctest

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.spatial.transform import Rotation

import pede
from pede import rigidbody

seeds = given(st.integers(0, 2**32 - 1))
quick = settings(derandomize=True, max_examples=20, deadline=None)


def frame(rng):
    return rng.normal(0, 30, 3), Rotation.from_quat(rng.normal(size=4)).as_matrix()


def moved(body, parameters, pivot):
    """The frame of `body` after the frame `pivot`, which carries it, has moved by `parameters`."""
    (origin, axes), (centre, pivot_axes) = body, pivot
    turn = Rotation.from_rotvec(pivot_axes.T @ parameters[3:]).as_matrix()
    return centre + pivot_axes.T @ parameters[:3] + turn @ (origin - centre), axes @ turn.T


def hit(sensor, point, direction):
    origin, axes = sensor
    q, t = axes @ (point - origin), axes @ direction
    return (q - q[2] / t[2] * t)[:2]


def differences(function, step=1e-6):
    return np.stack([(function(e) - function(-e)) / (2 * step) for e in step * np.eye(6)], axis=-1)


@quick
@seeds
def test_derivatives_by_sensor_and_parent_match_exact_motions(seed):
    rng = np.random.default_rng(seed)
    sensor, parent = frame(rng), frame(rng)
    position, slopes = rng.normal(0, 3, 2), rng.normal(0, 0.7, 2)
    track = sensor[0] + sensor[1].T @ [*position, 0], sensor[1].T @ [*slopes, 1]
    own = rigidbody.derivatives(position, slopes)
    np.testing.assert_allclose(own, differences(lambda p: hit(moved(sensor, p, sensor), *track)), atol=1e-6)
    carried = own @ rigidbody.jacobians(*sensor, *parent)
    np.testing.assert_allclose(carried, differences(lambda p: hit(moved(sensor, p, parent), *track)), atol=1e-5)


def test_arrays_broadcast_like_single_calls():
    rng = np.random.default_rng(1)
    positions, slopes = rng.normal(size=(5, 4, 2)), rng.normal(size=(5, 1, 2))
    origins, rotations = map(np.array, zip(*(frame(rng) for _ in range(4)), strict=True))
    parent = frame(rng)
    together = rigidbody.derivatives(positions, slopes) @ rigidbody.jacobians(origins, rotations, *parent)
    assert together.shape == (5, 4, 2, 6)
    for track, plane in np.ndindex(5, 4):
        alone = rigidbody.derivatives(positions[track, plane], slopes[track, 0])
        jacobian = rigidbody.jacobians(origins[plane], rotations[plane], *parent)
        np.testing.assert_allclose(together[track, plane], alone @ jacobian, atol=1e-12)


@quick
@seeds
def test_constraints_measure_the_common_motion(seed):
    rng = np.random.default_rng(seed)
    bodies, parent = [frame(rng) for _ in range(5)], frame(rng)
    labels = rng.permutation(30).reshape(5, 6) + 1
    made = rigidbody.constraints(labels, rigidbody.jacobians(*zip(*bodies, strict=True), *parent))

    def sums(motion):
        values = {}
        for names, (origin, axes) in zip(labels, bodies, strict=True):
            new_origin, new_axes = moved((origin, axes), motion, parent)
            own = [*axes @ (new_origin - origin), *Rotation.from_matrix(axes @ new_axes.T).as_rotvec()]
            values.update(zip(names, own, strict=True))
        return np.array([sum(f * values[label] for label, f in terms.items()) - value for value, terms in made])

    np.testing.assert_allclose(differences(sums), 5 * np.eye(6), atol=1e-5)


def test_rounding_noise_makes_no_constraint():
    quarter = Rotation.from_euler("z", np.pi / 2).as_matrix().T  # u along y
    planes = rigidbody.jacobians([[0, 0, 0], [0, 0, 10]], quarter)
    labels = [[1, 0, 0, 0, 0, 0], [2, 0, 0, 0, 0, 0]]
    assert rigidbody.constraints(labels, planes) == [(0.0, {1: pytest.approx(1), 2: pytest.approx(1)})]


def test_shared_labels_add_and_parent_parameters_select():
    planes = rigidbody.jacobians(np.zeros((3, 3)))
    labels = [[1, 5, 0, 0, 0, 0], [1, 6, 0, 0, 0, 0], [2, 7, 0, 0, 0, 0]]
    assert rigidbody.constraints(labels, planes, [0]) == [(0.0, {1: 2.0, 2: 1.0})]


def test_a_fit_shares_the_motion_between_a_support_and_its_planes():
    """Two fixed planes at each end, and three misplaced ones on a support that has moved as well."""
    rng = np.random.default_rng(2)
    z, free, tracks = 10.0 * np.arange(7), [0, 1, 5], 60
    nominal = [(np.array([0, 0, depth]), np.eye(3)) for depth in z]
    own, common = np.zeros((7, 6)), np.array([2e-4, -1e-4, 0, 0, 0, 3e-5])
    own[2:5, free] = 1e-5 * np.array([[1, 2, -3], [-2, 1, 1], [1, -3, 2]])
    real = [moved(plane, motion, plane) for plane, motion in zip(nominal, own, strict=True)]
    real[2:5] = [moved(plane, common, nominal[3]) for plane in real[2:5]]
    starts, slopes = rng.normal(0, 2, (tracks, 1, 2)), rng.normal(0, 0.05, (tracks, 1, 2))
    lines = [([*start[0], 0], [*slope[0], 1]) for start, slope in zip(starts, slopes, strict=True)]
    measured = np.array([[hit(plane, *line) for plane in real] for line in lines])
    predicted = starts + slopes * z[:, None]

    carried = rigidbody.jacobians([origin for origin, _ in nominal], parent_origin=nominal[3][0])
    by_plane = rigidbody.derivatives(predicted, slopes)
    labels = np.zeros((7, 12), int)
    labels[2:5, free] = 10 * np.arange(2, 5)[:, None] + free + 1
    labels[2:5, np.add(free, 6)] = np.add(free, 1)
    derlc = np.kron(np.column_stack([np.ones(7), z]), np.eye(2))
    records = pede.Records.from_arrays(
        np.tile(derlc, (tracks, 1, 1)),
        (np.concatenate([by_plane, by_plane @ carried], axis=-1) * (labels[:, None] > 0)).reshape(tracks, 14, 12),
        np.tile(labels.repeat(2, axis=0), (tracks, 1, 1)),
        (measured - predicted).reshape(tracks, 14),
        np.full((tracks, 14), 1e-4),
    )
    constraints = rigidbody.constraints(labels[2:5, :6], carried[2:5])
    result = pede.solve([records], method=("inversion", 2, 0.01), constraints=constraints)
    np.testing.assert_allclose(result.values, [*common[free], *own[2:5, free].ravel()], atol=2e-8)


ONE = np.eye(6)[None]


@pytest.mark.parametrize(
    ("function", "arguments", "message"),
    [
        (rigidbody.derivatives, ([1, 2, 3], [0, 0]), r"positions must have shape \(\.\.\., 2\)"),
        (rigidbody.derivatives, ([1, 2], 0.0), "slopes must have shape"),
        (rigidbody.derivatives, ([1, 2], [np.inf, 0]), "slopes must be finite"),
        (rigidbody.derivatives, (np.zeros((3, 2)), np.zeros((4, 2))), r"positions \(3,\), slopes \(4,\)"),
        (rigidbody.jacobians, ([0, 0, 0], 2 * np.eye(3)), "orthonormal"),
        (rigidbody.jacobians, ([0, 0, 0], None, [0, 0, 0], -np.eye(3)), "parent_rotation .* right-handed"),
        (rigidbody.constraints, ([[1, 2, 3]], ONE), r"\(n, 6\)"),
        (rigidbody.constraints, (np.ones((1, 6)), ONE), "integers"),
        (rigidbody.constraints, ([[2**31] * 6], ONE), "integers"),
        (rigidbody.constraints, ([[1] * 6], ONE, [6]), "from 0 to 5"),
        (rigidbody.constraints, ([[1] * 6], ONE, [1, 1]), "distinct"),
    ],
)
def test_bad_arguments_are_named(function, arguments, message):
    with pytest.raises(ValueError, match=message):
        function(*arguments)


def test_docstring_examples():
    outcome = doctest.testmod(rigidbody)
    assert outcome.attempted and not outcome.failed


def test_manual_example():
    outcome = doctest.testfile("../docs/rigid-body.md", encoding="utf-8")
    assert outcome.attempted and not outcome.failed
