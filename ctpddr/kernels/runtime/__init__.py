"""What all CPU kernels run on.

jit          The decorators that compile kernels with Numba
ahead        A second process that compiles kernels during a first run
simd         Vectors of several numbers, for use inside kernels
vector_math  Arithmetic on those vectors, with Python's operators
transposing  Copies and transposes of a block, in registers
permuting    Interpolation within a pair of vectors
frames       Aligned buffers, and quick copies and transposes of images
threads      Running tasks on torch's threads
crowding     Using fewer threads while other processes want the cores
cpu_kernel   The base classes of slice projectors, which divide the work among threads
heap         Returning freed memory to the system
"""
