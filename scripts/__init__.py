"""Programs that run from a checkout."""
