"""The fit in plain NumPy, one record at a time: the yardstick for the compiled path."""

import struct
from dataclasses import dataclass

import numpy as np

HUBER, CAUCHY = 1.345, 2.3849
# fmt: off
CHI2_PER_NDF = [
    9.0000, 5.9146, 4.7184, 4.0628, 3.6410, 3.3436, 3.1209, 2.9468, 2.8063, 2.6902, 2.5922, 2.5082, 2.4352, 2.3711,
    2.3143, 2.2635, 2.2178, 2.1764, 2.1386, 2.1040, 2.0722, 2.0428, 2.0155, 1.9901, 1.9665, 1.9443, 1.9235, 1.9040,
    1.8855, 1.8681,
]
# fmt: on


def encode(records, kind="float"):
    """Bytes of records, each a list of measurements (value, sigma, [(index, derivative)], [(label, derivative)])."""
    parts = []
    for record in records:
        entries = [(0, 0.0)]
        for value, sigma, local, glob in record:
            entries += [(0, value), *local, (0, sigma), *glob]
        ints, reals = zip(*entries, strict=True)
        body = struct.pack("<i", len(ints) * (-2 if kind == "double" else 2))
        body += np.array(reals, "<f8" if kind == "double" else "<f4").tobytes() + np.array(ints, "<i4").tobytes()
        marker = struct.pack("<i", len(body)) if kind == "fortran" else b""
        parts.append(marker + body + marker)
    return b"".join(parts)


def decode(data):
    """The inverse of `encode`, for C records."""
    records, at = [], 0
    while at < len(data):
        (words,) = struct.unpack_from("<i", data, at)
        count = abs(words) // 2
        reals = np.frombuffer(data, "<f8" if words < 0 else "<f4", count, at + 4)
        ints = np.frombuffer(data, "<i4", count, at + 4 + reals.nbytes)
        at += 4 + reals.nbytes + ints.nbytes
        entries = list(zip(ints.tolist(), reals.tolist(), strict=True))
        marks = [*np.flatnonzero(ints == 0)[1:], count]
        spans = zip(marks[0::2], marks[1::2], marks[2::2], strict=False)
        records.append([(entries[a][1], entries[b][1], entries[a + 1 : b], entries[b + 1 : c]) for a, b, c in spans])
    return records


def labels_of(records):
    return np.array(sorted({label for record in records for *_, glob in record for label, _ in glob}), int)


def arrays(record, labels, scales=(1.0, 1.0)):
    """m, sigma, X and G."""
    nalc = max((index for _, _, local, _ in record for index, _ in local), default=0)
    x, g = np.zeros((len(record), nalc)), np.zeros((len(record), len(labels)))
    for row, (_, _, local, glob) in enumerate(record):
        for index, derivative in local:
            x[row, index - 1] += derivative
        for label, derivative in glob:
            g[row, np.searchsorted(labels, label)] += derivative
    sigma = [abs(sigma) * scales[not glob] for _, sigma, _, glob in record]
    return np.array([value for value, *_ in record]), np.array(sigma), x, g


def weight_and_chi2(z, iteration):
    z = np.abs(z)
    if iteration == 1:
        return np.ones_like(z), z**2
    if iteration <= 3:
        return HUBER / np.maximum(z, HUBER), np.where(z <= HUBER, z**2, 2 * HUBER * (z - HUBER / 2))
    return 1 / (1 + (z / CAUCHY) ** 2), CAUCHY**2 * np.log1p((z / CAUCHY) ** 2)


def chi2_limit(ndf):
    """In float32, as its products with the cut factors are: they enter chi2."""
    ndf, quantile = np.float32(ndf), np.float32(2.782170)
    if ndf <= 30:
        return ndf * np.float32(CHI2_PER_NDF[int(ndf) - 1])
    return np.float32(ndf * ((quantile + np.sqrt(2 * ndf - 1)) ** 2 / (2 * ndf)))


@dataclass
class Sums:
    fvalue: float
    ndf: int
    rejects: list
    gradient: np.ndarray  # the Fortran's, with fresh Huber weights
    matrix: np.ndarray
    residuals: list  # of the measurements with global derivatives, from the first local iteration
    pulls: list
    accepted: list  # the records
    true_gradient: np.ndarray = 0.0  # with the weights of the last local fit, as the matrix has them
    squares: np.ndarray = 0.0


def data_loop(records, labels, values, iterations=1, chicut=0.0, chhuge=50.0, dwcut=0.0, scales=(1.0, 1.0)):
    sums = Sums(0.0, 0, [0, 0, 0, 0], np.zeros(len(labels)), np.zeros((len(labels),) * 2), [], [], [])
    sums.squares = np.zeros(len(labels))
    for record in records:
        m, sigma, x, g = arrays(record, labels, scales)
        ndf = len(m) - x.shape[1]
        if not x.shape[1]:
            continue
        if np.linalg.matrix_rank(x) < x.shape[1] or ndf <= 0:
            sums.rejects[int(np.linalg.matrix_rank(x) == x.shape[1])] += 1
            continue
        y, x, g = (m - g @ values) / sigma, x / sigma[:, None], g / sigma[:, None]
        z = np.zeros_like(y)
        for iteration in range(1, iterations + 1):
            omega = weight_and_chi2(z, iteration)[0]
            inverse = np.linalg.inv(x.T * omega @ x)
            z = y - x @ inverse @ (x.T * omega @ y)
            if iteration == 1:
                has_globals, leverage = np.array([bool(e[3]) for e in record]), ((x @ inverse) * x).sum(axis=1)
                defined = has_globals & (leverage < 0.999999)
                sums.residuals += z[has_globals].tolist()
                sums.pulls += (z[defined] / np.sqrt(1 - leverage[defined])).tolist()
        used, (omega, terms) = omega, weight_and_chi2(z, iterations)
        chi2, (huge, large) = terms.sum(), (chi2_limit(ndf) * np.float32([chhuge, chicut])).tolist()
        if chicut >= 0 and chi2 > huge:
            sums.rejects[2] += 1
            continue
        sums.ndf += ndf
        over_cut = chicut > 0 and chi2 > large
        if over_cut or (dwcut and 1 - np.sqrt(omega).mean() > dwcut):
            sums.rejects[3] += 1
            sums.fvalue += large if over_cut else chi2
            continue
        omega, terms = weight_and_chi2(z, min(iterations, 2))
        b = g.T * used @ x
        sums.accepted.append(record)
        sums.fvalue += terms.sum()
        sums.gradient += g.T @ (omega * z)
        sums.true_gradient += g.T @ (used * z)
        for weight, (*_, glob) in zip(used / sigma**2, record, strict=True):  # term by term, if a label repeats
            np.add.at(sums.squares, np.searchsorted(labels, [n for n, _ in glob]), [weight * d**2 for _, d in glob])
        sums.matrix += g.T * used @ g - b @ inverse @ b.T
    return sums


def full_fit(records, fixed=None, constraints=(), measurements=()):
    """Labels, values, covariance and chi2 from one dense system over all global and all local parameters."""
    labels, fixed = labels_of(records), fixed or {}
    parts = [arrays(record, labels) for record in records]
    size = len(labels) + sum(x.shape[1] for _, _, x, _ in parts)

    def row(terms):
        dense = np.zeros(size)
        dense[np.searchsorted(labels, list(terms))] = list(terms.values())
        return dense

    design, right, column = [], [], len(labels)
    for m, sigma, x, g in parts:
        block = np.zeros((len(m), size))
        block[:, : len(labels)], block[:, column : column + x.shape[1]] = g, x
        design.append(block / sigma[:, None])
        right.append(m / sigma)
        column += x.shape[1]
    design = np.vstack(design + [row(terms) / sigma for _, sigma, terms in measurements])
    right = np.concatenate([*right, [value / sigma for value, sigma, _ in measurements]])
    held = [*constraints, *((value, {label: 1.0}) for label, value in fixed.items())]
    scale = 1 / np.linalg.norm(design, axis=0)
    border = np.array([row(terms) for _, terms in held]).reshape(-1, size) * scale
    norms = np.linalg.norm(border, axis=1)
    border /= norms[:, None]
    normal = (design * scale).T @ (design * scale)
    inverse = np.linalg.inv(np.block([[normal, border.T], [border, np.zeros((len(held),) * 2)]]))
    solution = scale * (inverse @ np.append(scale * (design.T @ right), [value for value, _ in held] / norms))[:size]
    count = len(labels)
    covariance = inverse[:count, :count] * np.outer(scale[:count], scale[:count])
    return labels, solution[:count], covariance, ((design @ solution - right) ** 2).sum()
