from tests.training.conftest import _in_scratch_folder  # noqa: F401
