import inspect
from dataclasses import dataclass

import pytest

import ctpddr
from ctpddr.cli.parser import Parser, _add_options
from ctpddr.options import keywords_of, option
from ctpddr.solvers.options import SolverOptions


@dataclass(frozen=True)
class WithRestart(SolverOptions):
    restart: int = option("the directions that GMRES keeps", 20, type=int)


def test_one_declaration_gives_the_keyword_its_help_its_check_and_its_flag():
    @keywords_of(WithRestart)
    def solve(data, **options):
        """Args:
        {options}
        """

    assert inspect.signature(solve).parameters["restart"].default == 20
    assert "restart: the directions that GMRES keeps" in solve.__doc__
    with pytest.raises(ctpddr.InputError, match="restart is 0"):
        WithRestart(restart=0)
    parser = Parser()
    _add_options(parser.add_argument, WithRestart)
    assert WithRestart.among(vars(parser.parse_args(["--restart", "7"]))) == WithRestart(restart=7)


@pytest.mark.parametrize(
    "call",
    [
        lambda **k: ctpddr.Reconstructor(ctpddr.ParallelBeam(4, 2), **k),
        lambda **k: ctpddr.read_scan("a.npy", **k),
        lambda **k: ctpddr.solve_saddle(1.0, None, min, min, **k),
    ],
)
def test_a_misspelled_keyword_is_a_type_error(call):
    with pytest.raises(TypeError, match="unexpected keyword argument 'tolerance'"):
        call(tolerance=0.1)
