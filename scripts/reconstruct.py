#!/usr/bin/env python3
"""The `ctpddr` command, run from a checkout that need not be installed."""

import sys
from pathlib import Path

# Outside the guard, because spawned workers import this file and need the package too.
sys.path.insert(0, str(Path(__file__).resolve().parents[1]))

from ctpddr.cli import main

if __name__ == "__main__":
    raise SystemExit(main())
