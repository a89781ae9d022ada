from typing import Any

import numpy as np

LAST_SERIAL: int
LABEL_COUNTS: np.dtype[Any]
