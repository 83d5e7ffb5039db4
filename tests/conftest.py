"""Settings for all the tests. Most are there to save time."""

import gc
import os
import sys
from pathlib import Path

import pytest

TESTS = Path(__file__).parent

# These run every model as a user does, with TensorFlow's graph optimiser.
WITH_GRAPH_OPTIMISER = ("test_examples.py", "io/saving/test_every_model.py")

# The files that take longest. They start first, so that the workers finish together.
LONGEST = (
    "core/test_workers.py",
    "test_examples.py",
    "models/test_interface.py",
    "models/test_laplace_fits.py",
    "io/saving/test_every_model.py",
    "models/test_vbppmc.py",
    "models/test_vbpp_fits.py",
    "io/saving/test_saved_files.py",
    "models/test_sgcp.py",
    "cli/test_cli.py",
    "training/test_checkpoint.py",
    "models/test_mcpm.py",
    "posteriors/sparse/test_vbpp_algebra.py",
    "samplers/thinning/test_sampler.py",
    "models/test_lgcp_fits.py",
    "posteriors/laplace/test_laplace_algebra.py",
    "test_pinned_numbers.py",
    "test_docstrings.py",
    "training/test_fitting.py",
    "core/test_graphs.py",
)

os.environ["MPLBACKEND"] = "Agg"
# This is for the processes that start from here. Without it, glibc returns each large array to the
# system, which then has to clear the pages for the next.
os.environ.setdefault("MALLOC_MMAP_THRESHOLD_", str(2**25))
os.environ.setdefault("MALLOC_TRIM_THRESHOLD_", str(2**28))
# The compiled models are tiny, so optimising their machine code takes longer than it saves.
os.environ.setdefault("XLA_FLAGS", "--xla_backend_optimization_level=0")
if "PYTEST_XDIST_WORKER" in os.environ:
    # The workers fill the cores, and further threads would only wait for each other.
    for name in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS"):
        os.environ.setdefault(name, "1")
    for name in ("TF_NUM_INTRAOP_THREADS", "TF_NUM_INTEROP_THREADS"):
        os.environ.setdefault(name, "1")


def file_of(node):
    """Return the path of a test's file within this folder."""
    return Path(os.path.relpath(node.path, TESTS)).as_posix()


def pytest_addoption(parser):
    parser.addoption(
        "--graph-stacks",
        action="store_true",
        help="let an error within a tf.function name the line of Python that caused it",
    )


def pytest_configure(config):
    assert all((TESTS / path).exists() for path in WITH_GRAPH_OPTIMISER), "A listed file has moved."
    # By default pytest-xdist starts with the files that have the most tests.
    config.option.loadscopereorder = False


def pytest_collection_modifyitems(items):
    position = {path: index for index, path in enumerate(LONGEST)}
    items.sort(key=lambda item: position.get(file_of(item), len(LONGEST)))


@pytest.fixture(autouse=True, scope="session")
def spare_overheads(request):
    # Walking TensorFlow's own objects again and again takes a tenth of the time.
    gc.freeze()
    gc.set_threshold(50_000, 20, 20)
    # The tests of some folders never load TensorFlow.
    if "tensorflow" in sys.modules and not request.config.getoption("--graph-stacks"):
        from tests.speed import skip_stack_traces

        skip_stack_traces()


@pytest.fixture(autouse=True, scope="module")
def choose_graph_optimiser(request):
    if "tensorflow" in sys.modules:
        from tests.speed import use_graph_optimiser

        use_graph_optimiser(file_of(request) in WITH_GRAPH_OPTIMISER)


@pytest.fixture(autouse=True)
def close_figures():
    import matplotlib.pyplot as plt

    yield
    plt.close("all")
