import os
from collections import Counter
from pathlib import Path

import pytest
from hypothesis import settings

ROOT = Path(__file__).resolve().parent.parent

settings.register_profile("quick", derandomize=True, deadline=None, database=None, max_examples=50)
settings.load_profile("quick")


def pytest_collection_modifyitems(items):
    """Files that share Ray come last, since an idle Ray takes a twentieth of a core.

    Larger files come before smaller ones, so that the workers finish together.
    """
    on_ray = {item.path for item in items if "shared_ray" in item.fixturenames}
    sizes = Counter(item.path for item in items)
    items.sort(key=lambda item: (item.path in on_ray, -sizes[item.path]))


@pytest.fixture(scope="session")
def real_data():
    """The folder of public data files, which the project does not ship."""
    folder = Path(os.environ.get("SMUD_TEST_DATA", ROOT.parent / "shared" / "data"))
    if not folder.is_dir():
        pytest.skip("the public data files are absent; set SMUD_TEST_DATA to their folder")
    return folder


@pytest.fixture(scope="session")
def examples():
    return ROOT / "models"


@pytest.fixture(scope="session")
def shared_ray():
    """One Ray for all tests, since starting one takes seconds."""
    import ray

    from smud_ray.runtime.connect import connect

    connect(None)
    yield
    ray.shutdown()
