"""Normalise, repair and calibrate measured data. Plain functions of NumPy arrays."""
