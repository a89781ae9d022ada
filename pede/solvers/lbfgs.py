"""Limited-memory BFGS: the step of HIP, corrected by the curvature that the latest steps have shown."""

from .hip import Hip


class Lbfgs(Hip):
    memory = 20
