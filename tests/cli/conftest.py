from tests.batch.conftest import _in_scratch_folder  # noqa: F401
