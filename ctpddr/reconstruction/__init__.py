"""Turn a CT request into a saddle-point problem: defaults, steps, gradients and diagnosis.

Start at `reconstructor.py`. A call checks and scales its data (`measurements.py`), probes the
projector (`spectrum.py`), chooses the weights (`weights.py`), checks the grid (`grid_checks.py`),
prepares the prior (`stages.py`), solves (`ct_problem.py`, with the method and the start that
`sub_batch.py` picks), and links the image to autograd (`implicit.py`).
"""
