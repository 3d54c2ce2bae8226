"""The package as users get it. These take minutes, so they run under `make test-install`."""

import os
import re
import shutil
import signal
import subprocess
import sys
import zipfile
from contextlib import suppress

import pytest

from support import ROOT

PINNED = "--constraint", ROOT / "constraints.txt"


def run(*arguments, **options):
    result = subprocess.run(list(map(str, arguments)), capture_output=True, text=True, check=False, **options)
    assert result.returncode == 0, result.stdout + result.stderr
    return result


def install(scripts, source):
    pip = (scripts / "python", "-m", "pip", "--quiet")
    run(*pip, "uninstall", "--yes", "liftsift")
    run(*pip, "install", "--no-compile", *PINNED, source, cwd=scripts.parent)


@pytest.fixture(scope="module")
def repository(tmp_path_factory):
    """The working tree's files as a git repository of their own."""
    copy = tmp_path_factory.mktemp("repository")
    for name in run("git", "ls-files", "--cached", "--others", "--exclude-standard", cwd=ROOT).stdout.splitlines():
        if os.path.lexists(ROOT / name):
            (copy / name).parent.mkdir(parents=True, exist_ok=True)
            shutil.copy(ROOT / name, copy / name, follow_symlinks=False)
    identity = ("-c", "user.name=test", "-c", "user.email=test@example.invalid", "-c", "commit.gpgsign=false")
    for arguments in (["init"], ["add", "."], [*identity, "commit", "-m", "Test"]):
        run("git", *arguments, cwd=copy)
    return copy


@pytest.fixture(scope="module")
def wheel(repository, tmp_path_factory):
    folder = tmp_path_factory.mktemp("dist")
    run(sys.executable, "-m", "build", "--outdir", folder, repository)
    return next(folder.glob("*.whl"))


@pytest.fixture(scope="module")
def scripts(wheel, tmp_path_factory):
    """The bin folder of a new environment with only what the wheel requires. Each test reinstalls liftsift with pip."""
    folder = tmp_path_factory.mktemp("environment")
    run(sys.executable, "-m", "venv", folder)
    run(sys.executable, "-m", "uv", "pip", "install", "--python", folder, *PINNED, wheel)
    return folder / "bin"


@pytest.mark.install
def test_the_wheel_holds_all_the_source_under_one_package(wheel, repository):
    names = {name for name in zipfile.ZipFile(wheel).namelist() if ".dist-info/" not in name}
    tracked = run("git", "ls-files", "liftsift", "flows", "stats", "tasks", cwd=repository).stdout.split()
    files = [name for name in tracked if not (repository / name).is_symlink()]
    assert names == {f"liftsift/{name.removeprefix('liftsift/')}" for name in files}


@pytest.mark.install
@pytest.mark.parametrize("origin", ["wheel", "git"])
def test_the_demo_runs_with_no_bytecode_and_no_prefect_database(origin, wheel, repository, scripts, tmp_path):
    install(scripts, wheel if origin == "wheel" else f"git+{repository.as_uri()}")
    environment = {**os.environ, "PREFECT_HOME": str(tmp_path / "prefect"), "PYTHONDONTWRITEBYTECODE": "1"}
    result = run(scripts / "liftsift", "demo", cwd=tmp_path, env=environment)
    assert "Ship: one_page" in result.stdout
    assert "Traceback" not in result.stderr
    assert "Warning" not in result.stderr
    assert len(list(tmp_path.glob("readouts/demo/*/report.html"))) == 1


@pytest.mark.install
def test_the_tutorial_works_as_written_from_a_wheel(wheel, scripts, tmp_path):
    """Each block of commands runs in one shell, and prints what follows it. An ellipsis stands for anything."""
    install(scripts, wheel)
    steps = re.findall(r"```sh\n(.*?)```(?:\n\n```text\n(.*?)```)?", (ROOT / "docs/tutorial.md").read_text(), re.DOTALL)
    script = "set -e\n" + "echo NEXT STEP\n".join(commands for commands, _ in steps) + "wait"
    environment = {**os.environ, "PATH": f"{scripts}:{os.environ['PATH']}", "PREFECT_HOME": str(tmp_path / "prefect")}
    shell = subprocess.Popen(
        ["bash", "-c", script], cwd=tmp_path, env=environment, stdout=subprocess.PIPE, text=True, start_new_session=True
    )
    try:
        output, _ = shell.communicate(timeout=900)
    finally:
        with suppress(ProcessLookupError):
            os.killpg(shell.pid, signal.SIGKILL)
    assert (shell.returncode, sum(bool(shown) for _, shown in steps)) == (0, 5), output
    for (_, shown), printed in zip(steps, output.split("NEXT STEP\n"), strict=True):
        pattern = ".*".join(re.escape("".join(part.split())) for part in shown.split("…"))
        assert re.search(pattern, "".join(printed.split())), printed
