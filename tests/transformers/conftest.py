import pytest


@pytest.fixture(scope="session")
def tiny():
    """Imported late, so that the quick suite does not wait for transformers."""
    pytest.importorskip("transformers")
    pytest.importorskip("accelerate")
    import tiny_transformers

    return tiny_transformers
