"""Random quadratic saddle-point problems, and dense algebra to check the theory against."""

from typing import NamedTuple

import numpy as np
import torch


class Quadratic(NamedTuple):
    """G = gamma_g/2 ||x||^2 and F* = gamma_f/2 ||y||^2 + <y, z>."""

    a: np.ndarray
    v: np.ndarray
    gamma_g: float
    gamma_f: float

    @property
    def mismatch(self):
        return np.linalg.norm(self.a - self.v, 2)

    @property
    def constants(self):
        return self.gamma_g, self.gamma_f, np.linalg.norm(self.a, 2), self.mismatch

    def block(self, g, f):
        m, n = self.a.shape
        return np.block([[g * np.eye(n), self.v.T], [-self.a, f * np.eye(m)]])

    def fixed_point(self, z):
        n = self.a.shape[1]
        point = np.linalg.solve(self.block(self.gamma_g, self.gamma_f), np.r_[np.zeros(n), -z])
        return point[:n], point[n:]

    def contraction(self, tau, theta):
        """The norm of the matrix that one mismatched PDDR iteration applies to (p, q)."""
        m, n = self.a.shape
        identity = np.eye(m + n)
        prox = np.diag(1 / (1 + tau * np.repeat([self.gamma_g, self.gamma_f], [n, m])))
        solved = np.linalg.solve(identity + tau * self.block(0, 0), 2 * prox - identity)
        return np.linalg.norm(identity + theta * (solved - prox), 2)


def random_quadratic(rng):
    """A problem that meets the existence condition, narrowly or widely, over many scales."""
    m, n = rng.integers(1, 7, 2)
    gamma_g, gamma_f = 10 ** rng.uniform(-1, 1, 2)
    a = rng.standard_normal((m, n)) * 10 ** rng.uniform(-2, 1.5)
    error = a if rng.random() < 0.3 else rng.standard_normal((m, n))
    d = 2 * np.sqrt(gamma_g * gamma_f) * rng.choice([0, rng.uniform(0, 0.98), 0.98])
    return Quadratic(a, a - d * error / np.linalg.norm(error, 2), gamma_g, gamma_f)


def random_pair(m, n, size=0.3, seed=0):
    rng = np.random.default_rng(seed)
    a = rng.standard_normal((m, n))
    return a, a + size * rng.standard_normal((m, n))


def as_callable(matrix, shape, dtype):
    """The matrix as a function that returns tensors of `shape`, and accepts only `dtype`."""
    tensor = torch.tensor(matrix, dtype=dtype)
    return lambda x: (tensor @ x.reshape(-1)).reshape(shape)
