"""The experiments of Naldi and Schneppe's paper, arXiv:2503.24141."""
