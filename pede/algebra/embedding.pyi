from ..mpdef import Indices
from .avprod import Panels
from .matrix import Matrix

def add_matrix(target: Matrix, source: Panels, indices: Indices, weight: float) -> None: ...
