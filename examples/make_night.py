"""Write a night of made-up bias, dark, flat and light frames: python make_night.py FOLDER"""

import os
import sys
from pathlib import Path

from calibrate import make_up_a_night

make_up_a_night(Path(sys.argv[1]), truth=Path(os.devnull))
