from tests.direct.conftest import _compile_quickly  # noqa: F401
