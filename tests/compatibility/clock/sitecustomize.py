"""Sets back the wall clock of a Python that has this directory on its path.

With the clock this far back, libfaketime breaks `time.sleep`.
"""

import os
import time

_true_time, _offset = time.time, float(os.environ["CLOCK_OFFSET"])
time.time = lambda: _true_time() + _offset
