"""CPU kernels for the work of an iteration between its projections, with priors like TV.

    differences    The image gradient, its adjoint, and the projection of TV's dual, for slices
    tv_iteration   The three fused passes of a PDDR iteration with TV, for slices
    tv_volume      The kernels of both those modules, for volumes
    stochastic     The two fused passes of a step on a subset of the views, for slices and volumes
    stencils       The same passes for any weighted stencils, as the directional prior has
    line_search    The inner products and the update of a minimal-residual step
    halving        Restriction to a grid half as fine and back, for the preconditioner

Each kernel starts with the arguments `first` and `last`: the range of rows (or slices), counted
through the batch, that one thread works on.
"""
