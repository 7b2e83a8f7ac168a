"""Projectors in saved and compiled graphs and under torch.func, against their dense matrices."""

import gc
import pickle
import subprocess
import sys
from pathlib import Path

import pytest
import torch
from torch import func
from torch.autograd import forward_ad
from torch.fx.experimental.proxy_tensor import make_fx

import ctpddr
from ctpddr import FanBeam, InputError, ParallelBeam, Projector
from ctpddr.adapters import CallableProjector, make_projector
from tests.adapters import stand_ins

pytestmark = pytest.mark.filterwarnings(
    "ignore::torch.jit.TracerWarning", "ignore:.*torch.jit:DeprecationWarning"
)

GEOMETRY = ParallelBeam((4, 5), [0.1, 0.9, 2.0], bins=6, center=2.2)
X, T = torch.randn(2, 2, 4, 5, dtype=torch.float64, generator=torch.Generator().manual_seed(0))


class Doubled(Projector):
    def compute(self, batch, direction):
        return 2 * super().compute(batch, direction)


def matrix(pair):
    return pair(torch.eye(20, dtype=torch.float64).view(20, 4, 5)).flatten(1).T


def dense(pair):
    """The same map in plain torch, whose derivatives owe nothing to ours."""
    rows = matrix(pair)
    return lambda x: (x.flatten(-2) @ rows.T).unflatten(-1, (3, 6))


def energy(project):
    return lambda x: project(x).sin().sum()


def tangent(project):
    with forward_ad.dual_level():
        return forward_ad.unpack_dual(project(forward_ad.make_dual(X, T))).tangent


TRANSFORMS = {
    "grad": lambda f: func.grad(energy(f))(X),
    "jacrev": lambda f: func.jacrev(f)(X),
    "jacfwd": lambda f: func.jacfwd(f)(X),
    "jvp": lambda f: func.jvp(f, (X,), (T,))[1],
    "forward_ad": tangent,
    "vmap": lambda f: func.vmap(f, in_dims=2)(torch.stack([X, T, X * T], 2)),
    "vmap(grad)": lambda f: func.vmap(func.grad(energy(f)))(torch.stack([X, T])),
    "hessian": lambda f: func.hessian(energy(f))(X),
    "jacrev(grad)": lambda f: func.jacrev(func.grad(energy(f)))(X),
    "jacfwd(jacfwd)": lambda f: func.jacfwd(func.jacfwd(energy(f)))(X),
    "vhp": lambda f: torch.autograd.functional.vhp(energy(f), X, T)[1],
    "functionalize": lambda f: func.functionalize(f)(X),
}


@pytest.fixture(scope="module", params=["eager", "exported"])
def module(request):
    pair = Projector(GEOMETRY, "strip", "line")
    return pair if request.param == "eager" else torch.export.export(pair, (X,)).module()


@pytest.mark.parametrize("name", TRANSFORMS)
def test_transforms_give_those_of_the_matrix(module, name):
    expected = TRANSFORMS[name](dense(Projector(GEOMETRY)))
    torch.testing.assert_close(TRANSFORMS[name](module), expected)


@pytest.mark.parametrize("name", ["grad", "jvp"])
def test_transforms_compile(name):
    pair = Projector(GEOMETRY)
    compiled = torch.compile(TRANSFORMS[name], fullgraph=True, backend="aot_eager")
    torch.testing.assert_close(compiled(pair), TRANSFORMS[name](dense(pair)))


@pytest.mark.parametrize("jacobian", [func.jacrev, func.jacfwd])
def test_the_jacobian_of_a_back_projection_is_that_of_its_own_model(jacobian):
    pair = Projector(GEOMETRY, "strip", "line")
    for back, model in (pair.backproject, "line"), (pair.adjoint, "strip"):
        found = jacobian(back)(torch.ones(3, 6, dtype=torch.float64)).reshape(20, 18)
        torch.testing.assert_close(found, matrix(Projector(GEOMETRY, model)).T)


def test_without_a_transpose_only_forward_mode_works():
    native = Projector(GEOMETRY)
    pair = CallableProjector(GEOMETRY, native, native.adjoint, dtype=torch.float64)
    torch.testing.assert_close(TRANSFORMS["jvp"](pair), dense(native)(T))
    with pytest.raises(InputError, match="no exact transpose"):
        TRANSFORMS["grad"](pair)


ELSEWHERE = """
import pickle, torch, ctpddr
others = [ctpddr.Projector(ctpddr.ParallelBeam((4, 5), 3, bins=6)) for _ in range(300)]
x, found = torch.load("x.pt", weights_only=True).requires_grad_(), {}
for name in "parallel", "fan", "subclass":
    graphs = torch.export.load(name + ".pt2").module(), torch.jit.load(name + ".jit")
    for kind, graph in zip(("export", "trace"), graphs):
        try:
            z = graph(x)
            found[name, kind] = z.detach(), torch.autograd.grad(z.sin().sum(), x)[0]
        except (ctpddr.InputError, RuntimeError) as error:
            found[name, kind] = str(error)
with open("found.pickle", "wb") as file:
    pickle.dump(found, file)
"""


def test_saved_graphs_are_right_or_raise_beside_other_projectors(monkeypatch):
    fan = FanBeam((4, 5), 3, 6, 1.5, source_to_axis=9, source_to_detector=15)
    pairs = {"parallel": Projector(GEOMETRY, "joseph"), "fan": Projector(fan)}
    torch.save(X, "x.pt")
    for name, pair in (pairs | {"subclass": Doubled(GEOMETRY)}).items():
        torch.export.save(torch.export.export(pair, (X,)), f"{name}.pt2")
        torch.jit.trace(pair, X).save(f"{name}.jit")
    monkeypatch.setenv("PYTHONPATH", str(Path(ctpddr.__file__).parents[1]))
    subprocess.run([sys.executable, "-c", ELSEWHERE], check=True, timeout=300)
    found = pickle.loads(Path("found.pickle").read_bytes())
    for kind in "export", "trace":
        for name, pair in pairs.items():
            expected = dense(pair)(X), func.grad(energy(dense(pair)))(X)
            torch.testing.assert_close(found[name, kind], expected)
        assert "a Doubled that does not exist in this process" in found["subclass", kind]


def test_only_a_graph_that_carries_its_projector_outlives_it():
    pairs = [Projector(GEOMETRY), Doubled(GEOMETRY)]
    plain, doubled = (torch.export.export(pair, (X,), strict=False).module() for pair in pairs)
    expected = dense(pairs[0])(X)
    torch.testing.assert_close(doubled(X), 2 * expected)
    pairs.clear()
    gc.collect()
    torch.testing.assert_close(plain(X), expected)
    with pytest.raises(InputError, match="keep that projector alive"):
        doubled(X)


@pytest.mark.parametrize("pre_dispatch", [False, True])
def test_make_fx_sees_the_projection(pre_dispatch):
    graph = make_fx(Projector(GEOMETRY), pre_dispatch=pre_dispatch)(X)
    gc.collect()
    torch.testing.assert_close(graph(T), dense(Projector(GEOMETRY))(T))


def test_a_traced_graph_checks_its_input():
    graph = torch.jit.trace(Projector(GEOMETRY), X)
    for wrong in X[:, 1:], X.half():
        with pytest.raises(RuntimeError, match=r"float64 of shape \(B, 4, 5\)"):
            graph(wrong)


@pytest.mark.parametrize("backend", ["native", "astra", "tomosipo", "torch-radon"])
def test_equal_projectors_share_a_compiled_graph_and_others_do_not(backend, monkeypatch):
    if backend == "astra":
        pytest.importorskip("astra")
    elif backend != "native":
        stand_ins.install(monkeypatch, backend)
    torch.compiler.reset()
    graphs = []

    @torch.compile(fullgraph=True, backend=lambda graph, _: graphs.append(graph) or graph)
    def project(pair, x):
        return pair(x)

    for geometry in [GEOMETRY] * 10 + [GEOMETRY.replace(angles=3)]:
        pair = make_projector(backend, geometry.replace())
        assert torch.equal(project(pair, X), pair(X))
    assert len(graphs) == 2
