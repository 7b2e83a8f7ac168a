"""Measured scans: find them, read them, normalise them and work out their geometry.

`folders.find_scans` lists a folder, `scan.open_scan` reads one scan block by block, and
`loading.read_scan` reads one into memory. `options.ScanOptions` steers all three.
"""
