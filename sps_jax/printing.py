"""Figures to files by a second process: Matplotlib takes seconds, and holds the interpreter's lock.

Run as a script, this is that process. It imports nothing else from the package, and so no JAX.
"""

import contextlib
import io
import pickle
import subprocess
import sys
from collections.abc import Callable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any

Images = dict[str, bytes]  # By format.


def _images(pickled: bytes) -> Images:
    figure, images = pickle.loads(pickled), {}
    for kind in ("png", "pdf"):
        figure.savefig(stream := io.BytesIO(), format=kind, dpi=150)
        images[kind] = stream.getvalue()
    return images


@contextlib.contextmanager
def printer() -> Iterator[Callable[[Any], Future[Images]]]:
    """A function that starts to render a figure. If the process fails, a thread does the work."""
    pipes: Any = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "stderr": subprocess.DEVNULL}
    process: Any = subprocess.Popen([sys.executable, "-P", __file__], bufsize=-1, **pipes)

    def exchange(pickled: bytes) -> Images:
        try:
            pickle.dump(pickled, process.stdin)
            process.stdin.flush()
            return pickle.load(process.stdout)
        except (OSError, EOFError, pickle.UnpicklingError):
            return _images(pickled)

    thread = ThreadPoolExecutor(1)
    try:
        yield lambda figure: thread.submit(exchange, pickle.dumps(figure))
    finally:
        process.kill()
        thread.shutdown(cancel_futures=True)
        process.communicate()


if __name__ == "__main__":
    import matplotlib.backends.backend_pdf
    import matplotlib.figure  # noqa: F401 (loaded while the first figure is being made)

    while True:
        pickle.dump(_images(pickle.load(sys.stdin.buffer)), sys.stdout.buffer)
        sys.stdout.buffer.flush()
