"""Saddle-point solvers: one loop, and a short step for each method. They know nothing of CT.

A `Problem` (`problem.py`) holds proximal maps and operators, for a batch of independent problems.
A `Method` (`pddr.py`, `stochastic.py`, `baselines.py`) advances it by one iteration. A `Run`
(`loop.py`) adds the stopping tests, and `drive` (`driver.py`) adds threads and callbacks. A *pair*
is the unit of work: one product with the costly operator A, and one with the V* that stands in for
its adjoint.

"The paper" is Naldi and Schneppe, "The Influence of an Adjoint Mismatch on the Primal-Dual
Douglas-Rachford Method", arXiv:2503.24141.
"""
