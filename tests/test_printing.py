import subprocess
import sys

import pytest
from matplotlib.figure import Figure

from sps_jax import printing


@pytest.mark.parametrize("works", [True, False])
def test_figures_are_rendered_even_if_the_process_fails(works, monkeypatch):
    start, rendered_here, render_here = subprocess.Popen, [], printing._images
    monkeypatch.setattr(printing, "_images", lambda x: rendered_here.append(x) or render_here(x))
    if not works:
        monkeypatch.setattr(
            subprocess, "Popen", lambda _, **x: start([sys.executable, "-c", ""], **x)
        )
    with printing.printer() as render:
        images = render(Figure()).result()
    assert images["png"].startswith(b"\x89PNG") and images["pdf"].startswith(b"%PDF")
    assert len(rendered_here) == (not works)
