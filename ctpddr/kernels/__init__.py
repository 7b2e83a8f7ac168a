"""Inner loops for the CPU and the GPU. They see arrays and tables, and know nothing of geometries.

rays       The table of rays that projections read, and the footprint of each model
ray_step   The work on the rays in a step on a subset of the views, on a CPU
runtime    Compiling, threads and vector instructions on a CPU
parallel   Parallel-beam projection on a CPU
fan        Fan-beam projection on a CPU
cone       Cone-beam projection on a CPU
tv         Differences, and the pointwise passes of an iteration, on a CPU
gpu        Projections and those passes on other devices, in Triton or in plain torch
"""
