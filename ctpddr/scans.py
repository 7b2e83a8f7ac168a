"""The former addresses of `read_scan` and of what it returns, which pickles still hold."""

import sys

from ctpddr.pipeline import loading
from ctpddr.preprocess import grids

sys.modules.update({f"{__name__}.loading": loading, f"{__name__}.grids": grids})
