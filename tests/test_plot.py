import io

import numpy as np
import pytest
from matplotlib.figure import Figure

from randqlp import plot, qlp

from helpers import spec


def test_the_spectrum_shows_the_cutoff_and_the_rank():
    f, ax = qlp(spec(30, 20, [4, 2, 1, 1e-6])), Figure().subplots()
    assert plot.spectrum(f, ax=ax, rtol=1e-3) is ax
    lines = {line.get_label(): line for line in ax.lines}
    np.testing.assert_array_equal(lines["estimates"].get_ydata(), f.singular_values)
    assert lines["cutoff 0.004"].get_ydata()[0] == pytest.approx(0.004)
    assert (lines["rank 3"].get_xdata()[0], ax.get_yscale()) == (3, "log")


def test_errors_are_relative():
    f = qlp(spec(30, 20, [4, 3, 1e-3]), rank=2)
    x, y = plot.errors(f, ax=Figure().subplots()).lines[0].get_data()
    np.testing.assert_allclose([x, y], [[0, 1, 2], [1, 0.6, 2e-4]], rtol=1e-6)


@pytest.mark.parametrize("draw", [plot.spectrum, plot.errors])
@pytest.mark.parametrize(("shape", "word"), [((3, 3), "zero"), ((0, 3), "empty")])
def test_nothing_to_draw(draw, shape, word):
    ax = draw(qlp(np.zeros(shape)), ax=Figure().subplots())
    ax.figure.savefig(io.BytesIO())
    assert word in ax.texts[0].get_text()


def test_a_matrix_is_not_a_factorization():
    with pytest.raises(TypeError, match=r"qlp\(A\)"):
        plot.spectrum(np.eye(2))
