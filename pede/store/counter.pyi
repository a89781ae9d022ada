from typing import Any

import numpy as np

LABEL_COUNTS: np.dtype[Any]
