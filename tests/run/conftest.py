import pytest

from tests.run.harness import write_problem


@pytest.fixture
def folder(tmp_path):
    write_problem(tmp_path)
    return tmp_path
