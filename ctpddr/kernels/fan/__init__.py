"""Fan-beam projection on a CPU, ray by ray.

march           The kernel, which takes each ray through bands of the image
sheared_bands   Those bands, with rows in the vector lanes, and their shears
march_weights   The rays' records and footprints, which the cone beam also uses
"""
