import pytest


@pytest.fixture(scope="package", autouse=True)
def _scratch_cache(tmp_path_factory):
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("CORNN_CACHE_DIR", str(tmp_path_factory.mktemp("generators")))
        yield
