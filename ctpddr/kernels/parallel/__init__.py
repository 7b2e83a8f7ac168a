"""Parallel-beam projection on a CPU, by running sums over sheared rows.

`shear_plan` derives the method and builds its tables, and `shear` has the kernels.
"""
