"""ASTRA's CPU projectors, called directly, as an independent reference."""

import numpy as np
import pytest

from ctpddr import FanBeam


def astra_pair(geometry, model, image, sinogram):
    """Return ASTRA's projection of `image` and its back projection of `sinogram`."""
    astra = pytest.importorskip("astra")
    (height, width), p = geometry.size, geometry.pixel_size
    extent = np.array([-width, width, -height, height]) * p / 2
    volume = astra.create_vol_geom(height, width, *extent)
    detector = geometry.bin_width, geometry.bins, np.array(geometry.angles)
    kind = {"joseph": "linear"}.get(model, model)
    if isinstance(geometry, FanBeam):
        behind = geometry.source_to_detector - geometry.source_to_axis
        scan = astra.create_proj_geom("fanflat", *detector, geometry.source_to_axis, behind)
        kind += "_fanflat"
    else:
        scan = astra.create_proj_geom("parallel", *detector)
    if shift := (geometry.bins - 1) / 2 - geometry.center:
        scan = astra.geom_postalignment(scan, shift)
    projector = astra.create_projector(kind, scan, volume)
    forward, back = np.empty_like(sinogram), np.empty_like(image)
    astra.projector.direct_FP(projector, image, out=forward)
    astra.projector.direct_BP(projector, sinogram, out=back)
    astra.projector.delete(projector)
    return forward, back
