import pytest


def pytest_collection_modifyitems(items):
    """Most small files leave something to assume. The tests that care look at the notes or the warnings."""
    for item in items:
        if item.path.parent.name == "readers":
            item.add_marker(pytest.mark.filterwarnings("ignore::cornn_lightning.errors.CORNNWarning"))
