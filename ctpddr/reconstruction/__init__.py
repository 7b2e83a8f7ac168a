"""Turn a CT request into a saddle-point problem: defaults, steps, gradients and diagnosis."""
