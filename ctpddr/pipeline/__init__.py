"""One path from an input to its files, for scans, phantoms and comparisons.

`naming.assign` turns inputs into jobs, and `runner.run_jobs` takes each job through the steps in
`tasks`, here or on a cluster. `loading.read_scan` stops after the reading.
"""
