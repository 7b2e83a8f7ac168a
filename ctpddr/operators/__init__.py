"""Linear operators: projectors, the image gradient and filtered back projection."""
