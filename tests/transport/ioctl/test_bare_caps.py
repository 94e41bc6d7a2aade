"""`caps` without DEVICE, on a machine that has real drives."""

import pytest

from nvmecopy.transport import ioctl


@pytest.fixture(autouse=True)
def _machine(linux, monkeypatch):
    monkeypatch.setattr(ioctl, "Kernel", lambda: linux)


def test_bare_caps_points_to_the_drives_and_opens_none(linux, nvmecopy):
    linux.controller("nvme1")
    result = nvmecopy("caps")
    assert f"This machine has {linux.dev}/nvme0, {linux.dev}/nvme1. " in result.err
    assert not linux.calls
    assert nvmecopy("caps -o json").json["device"] == "sim:"
    assert f"'nvmecopy caps {linux.dev}/nvme0'" in result.err


def test_caps_does_not_where_a_device_is_named_or_there_is_no_drive(nvmecopy, monkeypatch):
    assert "This machine" not in nvmecopy("caps sim:").err
    monkeypatch.setattr(ioctl, "controllers", lambda kernel: [])
    assert "This machine" not in nvmecopy("caps").err
