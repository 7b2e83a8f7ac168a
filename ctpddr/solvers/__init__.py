"""Saddle-point solvers: one loop, and a short step for each method. They know nothing of CT."""
