"""Inner loops for the CPU and the GPU. They see arrays and tables, and nothing else."""
