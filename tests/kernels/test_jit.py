import numba
import numpy as np
import pytest

from dtxr.kernels import fields, jit
from dtxr.kernels.formulas import PACK

PRIVATE = "numba has dropped or changed {}, which dtxr/kernels/jit.py relies on"


@pytest.mark.parametrize("option", ["_nrt", "no_cpython_wrapper", "no_cfunc_wrapper", "forceinline"])
def test_numba_still_knows_the_options_that_it_does_not_document(option):
    try:
        assert numba.njit(**{option: False})(lambda: 1)() == 1
    except (NameError, KeyError, TypeError) as error:
        pytest.fail(f"{PRIVATE.format(option)}: {error}")


def test_numba_still_obeys_them():
    def code(decorator):
        function = decorator(lambda array: array)
        function.compile((numba.float64[:],))
        return function.inspect_llvm(function.signatures[0])

    plain, inner = code(numba.njit), code(jit.inner)
    for option, trace in {
        "_nrt": "NRT_incref",
        "no_cpython_wrapper": "cpython",
        "no_cfunc_wrapper": "cfunc.",
    }.items():
        assert trace in plain and trace not in inner, PRIVATE.format(option)
    assert "alwaysinline" in code(jit.inline) and "alwaysinline" not in inner, PRIVATE.format("forceinline")


def test_arguments_of_different_types_never_share_machine_code():
    """A kernel is entered without numba's own check, so its key must tell apart all that numba does."""
    table, frozen = np.zeros((3, 4)), np.zeros((3, 4))
    frozen.flags.writeable = False
    askew = np.zeros(97, np.uint8)[1:].view(float).reshape(3, 4)
    arrays = [table, table.T, table[:, ::2], table[:1].T, table[0], table.astype("f4"), frozen, askew]
    numbers = [1, 2**63, -(2**63), True, 1.0, np.float32(1), np.int32(1), (1, 1.0), (1.0, 1), ((1,), 1.0)]
    types = {}
    for value in arrays + numbers:
        assert types.setdefault(jit._kind(value), numba.typeof(value)) == numba.typeof(value)


def test_bounds_checks_reach_the_kernels_when_they_are_on():
    """Without this, the run of the tests with NUMBA_BOUNDSCHECK=1 would prove nothing."""
    if not numba.config.BOUNDSCHECK:
        pytest.skip("needs NUMBA_BOUNDSCHECK=1, as in make test-bounds")
    with pytest.raises(IndexError):
        fields._below(np.ones((6, PACK + 1), np.float32), np.zeros((1, PACK), bool), 0.0)
