"""`python -m ctpddr` is the `ctpddr` command."""

from ctpddr.cli import main

if __name__ == "__main__":
    raise SystemExit(main())
