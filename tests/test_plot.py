import io
from pathlib import Path

import jax
import numpy as np
import pytest
from matplotlib import pyplot

import sps_jax as sps

DISTANCE, VELOCITY = sps.datasets.hubble()


@pytest.fixture
def ax():
    figure, axes = pyplot.subplots()
    yield axes
    assert axes.get_xlabel()
    assert axes.get_ylabel()
    assert np.isfinite(axes.axis()).all()
    figure.savefig(io.BytesIO())
    pyplot.close(figure)


def drawn(ax, label):
    return next(line for line in ax.lines if line.get_label() == label)


def legend(ax):
    return " ".join(ax.get_legend_handles_labels()[1])


@pytest.mark.slow
@pytest.mark.parametrize(("order", "state"), [([0, 1], "unbounded"), ([1, 0], "empty")])
def test_parabolas_name_a_tie(ax, order, state):
    p = sps.Perturbations.from_signs([[1, 1]], q=1, order=order)
    assert state in legend(sps.plot.parabolas(p, [1, 2], ax=ax))


@pytest.mark.slow
def test_path_runs_off_the_axes_while_unbounded(ax):
    p = sps.initialize(jax.random.key(0), 24, m=20, q=1)
    assert sps.plot.path(p, VELOCITY, DISTANCE, truth=400, ax=ax) is ax
    assert drawn(ax, "estimate").get_ydata()[-1] == pytest.approx(423.9373)
    assert ax.collections[0].get_paths()[0].vertices[:, 1].max() == ax.get_ylim()[1]


@pytest.mark.slow
@pytest.mark.parametrize("outer", [False, True])
def test_sweep_draws_the_bounds_that_apply(ax, outer):
    record = sps.load(Path(__file__).parent / "studies" / "sweep_v1.npz")
    sizes, radii = drawn(sps.plot.sweep(record, outer=outer, ax=ax), "published bound").get_data()
    expected = sps.bounds.bounded(3**-0.5, 0.5, m=4, q=1, outer=outer).radius(0.1, sizes)
    np.testing.assert_allclose(radii, (1 + outer) * expected, rtol=1e-6)
    assert "Monte Carlo band" in legend(ax)
    assert "Monte Carlo band" in legend(sps.plot.coverage(record))


@pytest.mark.slow
def test_fit_and_region_keep_names_as_text(ax):
    f = sps.fit({r"$\bad$": VELOCITY}, {"$x^$ <b>": DISTANCE}, intercept=True)
    x, line = drawn(sps.plot.fit(f, ax=ax), "fit").get_data()
    np.testing.assert_allclose(line, f.estimate[0] + f.estimate[1] * x)
    ax.figure.savefig(io.BytesIO())
    ax.clear()
    centre, shape, radius = f.region.ellipsoid()
    outline = drawn(sps.plot.region(f, ax=ax), "outer ellipse").get_xydata() - centre
    np.testing.assert_allclose((outline @ shape * outline).sum(1), radius)


@pytest.mark.slow
@pytest.mark.parametrize("plot", ["fit", "region"])
def test_unbounded_fits(ax, plot):
    f = sps.fit(VELOCITY[:4], DISTANCE[:4], intercept=True)
    assert "unbounded" in legend(getattr(sps.plot, plot)(f, ax=ax))
