"""Files: find and read scans, and write images with their records."""
