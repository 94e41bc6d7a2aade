import pytest


@pytest.fixture
def script(nvmecopy, tmp_path, monkeypatch):
    """Runs its lines through `nvmecopy shell`, in an empty folder."""
    monkeypatch.chdir(tmp_path)

    def run(*lines, flags=""):
        return nvmecopy(f"shell {flags}", stdin="\n".join(lines).encode())

    return run


@pytest.fixture
def outputs(script):
    """Each line's JSON document."""

    def run(*lines, flags="", code=0):
        result = script(*lines, flags=f"{flags} -o json")
        assert result.code == code, result.err
        return [each["output"] for each in result.json["results"]]

    return run
