"""Guests as fixtures. Each test module gets its own, booted on first use."""

from contextlib import ExitStack
from pathlib import Path

import pytest

from tests.helpers import missing
from tests.vm.guest import Guest, is_built


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    for item in items:
        if item.path.is_relative_to(Path(__file__).parent):
            item.add_marker(pytest.mark.vm)


@pytest.fixture(scope="module")
def boot():
    """Boots a guest with the arguments of `Guest`; it lives until the module ends."""
    if not is_built():
        missing("the guest is not built: run tests/vm/setup as root")
    with ExitStack() as stack:
        yield lambda *args, **options: stack.enter_context(Guest(*args, **options))


@pytest.fixture(scope="module")
def old_guest(boot):
    """Linux 6.1, which lets passthrough enable descriptor formats 2h and 3h."""
    return boot("old")


@pytest.fixture(scope="module")
def new_guest(boot):
    """Linux 6.12, which does not."""
    return boot("new")


@pytest.fixture(scope="module")
def latest_guest(boot):
    """Linux 7.3, which does not either, on QEMU 11.1 with an IOMMU."""
    return boot("latest")


@pytest.fixture(params=["old", "new", "latest"])
def guest(request):
    """Runs a test on each kernel."""
    return request.getfixturevalue(f"{request.param}_guest")
