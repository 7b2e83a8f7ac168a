"""Runs that end in files: outputs and their records, resuming, folders, clusters, comparisons.

`naming.assign` turns inputs into jobs, and `runner.run_jobs` takes each job through the steps in
`tasks`, here or on a cluster. `output.Output` alone decides what may be replaced.
"""
