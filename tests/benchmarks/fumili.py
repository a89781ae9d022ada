"""Time the batched FUMILI against loops over SLSQP and MIGRAD, on the kinematic fit of docs/examples.

    python tests/benchmarks/fumili.py [--events 10000] [--threads 1]        # needs iminuit

All three get the same start and analytic derivatives, and must come within 0.01 σ of a tightly converged fit.
The loops get what a careful user would give them: constraints on plain floats, which are quicker than NumPy's,
variables in which chi2 is about round, and loose tolerances. MIGRAD knows no constraints, so it gets a penalty.
"""

import argparse
import sys
import time
from pathlib import Path

import numpy as np
from iminuit import Minuit
from scipy.optimize import minimize

sys.path.insert(0, str(Path(__file__).resolve().parents[2] / "docs" / "examples"))
import kinematic_fit as model

ACCURACY = 0.01  # σ

# The loops vary u, with  x = START + AXES u,  and see the constraints in units of their errors.
START = np.array([0, 0, model.pion_momentum(0, 0)])
DESIGN = model.residual_derivatives(START, None)
AXES = np.linalg.cholesky(np.linalg.inv(DESIGN.T @ DESIGN))
UNITS = np.linalg.norm(model.deuteron_derivatives(*START) @ AXES, axis=1)
SCALED_RESPONSE = model.RESPONSE / model.RESOLUTION


class Event:
    """The model of one event, evaluated once for each point however often it is asked."""

    def __init__(self, hits):
        self.hits, self.point, self.calls = hits / model.RESOLUTION, None, 0

    def at(self, u):
        if (point := u.tobytes()) != self.point:
            self.point, self.calls, self.known_normals = point, self.calls + 1, None
            self.x = tx, ty, p = (START + AXES @ u).tolist()
            self.residuals = (tx, ty, 1 / p) @ SCALED_RESPONSE - self.hits
            self.values = np.array(model.deuteron(tx, ty, p))
        return self

    def cost(self):
        return 0.5 * (self.residuals @ self.residuals)

    def gradient(self):
        gradient = SCALED_RESPONSE @ self.residuals
        gradient[2] /= -(self.x[2] ** 2)
        return gradient @ AXES

    def normals(self):
        if self.known_normals is None:
            self.known_normals = np.array(model.deuteron_derivatives(*self.x)) @ AXES
        return self.known_normals

    def excess(self):
        return (self.values - np.minimum(np.maximum(self.values, model.LOWER), model.UPPER)) / UNITS


# SLSQP wants  c = 0  and  c ≥ 0.
EQUAL = np.eye(4)[:1] / UNITS
BETWEEN = np.vstack([np.eye(4)[1:], -np.eye(4)[1:]]) / UNITS
EDGES = np.r_[model.LOWER[1:] / UNITS[1:], -model.UPPER[1:] / UNITS[1:]]


def slsqp(event):
    constraints = [
        {
            "type": kind,
            "fun": lambda u, rows=rows, edges=edges: rows @ event.at(u).values - edges,
            "jac": lambda u, rows=rows: rows @ event.at(u).normals(),
        }
        for kind, rows, edges in (("eq", EQUAL, model.LOWER[0] / UNITS[0]), ("ineq", BETWEEN, EDGES))
    ]
    return minimize(
        lambda u: event.at(u).cost(),
        np.zeros(3),
        jac=lambda u: event.at(u).gradient(),
        method="SLSQP",
        constraints=constraints,
        tol=1e-5,
    ).x


def migrad(event, penalty=1e5):
    def cost(u):
        excess = event.at(u).excess()
        return event.cost() + 0.5 * penalty * (excess @ excess)

    def gradient(u):
        return event.at(u).gradient() + penalty * (event.excess() / UNITS) @ event.normals()

    minuit = Minuit(cost, np.zeros(3), grad=gradient)
    minuit.errordef, minuit.errors, minuit.strategy, minuit.tol = 0.5, 1, 0, 1e-3
    return np.array(minuit.migrad().values)


def loop(minimiser, hits):
    events = [Event(row) for row in hits]
    return START + np.array([minimiser(event) for event in events]) @ AXES.T, np.mean([e.calls for e in events])


def batch(hits, threads):
    fits = model.fit(hits, threads=threads)
    return np.where(fits.success[:, None], fits.x, np.nan), fits.nfev.mean()


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--events", type=int, default=10_000)
    parser.add_argument("--threads", type=int, default=1)
    parser.add_argument("--repeat", type=int, default=3, help="the best of this many runs counts")
    options = parser.parse_args()
    _, hits = model.simulate(options.events)
    reference = model.fit(hits, eps=1e-6)
    sigma = np.sqrt(np.median(reference.cov.diagonal(axis1=1, axis2=2), axis=0))
    contestants = {
        "FUMILI": lambda: batch(hits, options.threads),
        "SLSQP": lambda: loop(slsqp, hits),
        "MIGRAD": lambda: loop(migrad, hits),
    }
    seconds, agreeing = {}, {}
    print("          seconds   calls/event   worst deviation/σ   events that agree")
    for name, run in contestants.items():
        for _ in range(options.repeat):
            begin = time.perf_counter()
            x, calls = run()
            seconds[name] = min(seconds.get(name, np.inf), time.perf_counter() - begin)
        deviation = np.abs((x - reference.x) / sigma).max(axis=1)
        agreeing[name] = np.mean(deviation < ACCURACY)
        print(f"{name:8} {seconds[name]:8.3f} {calls:13.1f} {deviation.max():19.1e} {agreeing[name]:19.2%}")
    speedup = min(seconds["SLSQP"], seconds["MIGRAD"]) / seconds["FUMILI"]
    print(f"FUMILI is {speedup:.1f} times as fast as the faster loop")
    # A loop may lose a rare event; tightening it for all of them would only flatter FUMILI.
    if agreeing["FUMILI"] < 1 or min(agreeing.values()) < 0.98:
        sys.exit("the answers disagree")


if __name__ == "__main__":
    main()
