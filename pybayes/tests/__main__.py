"""Run the shipped tests; arguments go to pytest."""

import os
import sys
from pathlib import Path

import pybayes

try:
    import pytest
except ImportError:
    sys.exit("The tests need pytest, and some need Hypothesis: pip install pytest hypothesis")

pybayes.show_config()
folder = str(Path(__file__).parent)
# No configuration file and no cache: an installation has neither, and may be read-only.
options = ["-q", "-c", os.devnull, "--rootdir", folder, "-p", "no:cacheprovider", "-W", "error"]
sys.exit(pytest.main([*options, folder, *sys.argv[1:]]))
