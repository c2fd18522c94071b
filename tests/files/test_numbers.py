import numpy as np
import pytest

from forerun.errors import InputError
from forerun.files.numbers import as_complex, as_matrix, as_roots, as_vector


@pytest.mark.parametrize(
    "value",
    ["-92.7+12j", " −92.7 + 12 i", "(-92.7+1.2E1J)", "-92.7 + j12", "-92.7+12*i", [-92.7, 12]],
)
def test_a_complex_number_may_be_spelt_many_ways(value):
    assert as_complex(value) == -92.7 + 12j


def test_printed_complex_numbers_read_back_exactly():
    rng = np.random.default_rng(0)
    for real, imaginary in rng.normal(size=(200, 2)) * 10.0 ** rng.integers(-30, 30, (200, 2)):
        assert as_complex(str(complex(real, imaginary))) == complex(real, imaginary)
        assert as_complex(str(complex(0, imaginary))) == complex(0, imaginary)


@pytest.mark.parametrize(
    "value",
    [
        "[0 1; -2 -3]",
        "[0, 1;\n -2, -3];",
        "[0,1;-2,-3]",
        "[0 1 % position\n −2 ...\n −3]",
        "[[0, 1], [-2, -3]]",
        "[[ 0.  1.]\n [-2. -3.]]",
        [[0, "1"], (-2.0, -3)],
        np.array([[0, 1], [-2, -3]], dtype=np.int8),
    ],
)
def test_a_matrix_may_be_spelt_many_ways(value):
    assert as_matrix(value).tolist() == [[0, 1], [-2, -3]]


@pytest.mark.parametrize(
    ("value", "roots"),
    [
        ([-1, -2], [-1, -2]),
        ([[-1, 2], [-1, -2]], [-1 + 2j, -1 - 2j]),
        (np.array([[-1, 0]]), [-1, 0]),
        ("[-1+2i, -1 - 2 i; ]", [-1 + 2j, -1 - 2j]),
        ("[-1 -2]", [-1, -2]),
        ("[]", []),
    ],
)
def test_roots_are_told_from_pairs(value, roots):
    assert as_roots(value).tolist() == roots


@pytest.mark.parametrize(
    "value",
    [
        *(True, [1, True], np.array([True]), None, {}, np.nan, [np.inf], 10**400, "1e999", "nan"),
        *("", "1,5", "[1,5 2,5]", "[1 - 2]", "[1 2; 3]", [[1, 2], [3, 4]], "1+2j", "[1 2", "1/3"),
    ],
)
def test_anything_else_is_refused(value):
    with pytest.raises(InputError):
        as_vector(value)


def test_a_detached_imaginary_part_is_ambiguous():
    with pytest.raises(InputError, match="one number or two"):
        as_roots("[-1 +2i -1 -2i]")
