from tests.loop.conftest import short_searches  # noqa: F401
