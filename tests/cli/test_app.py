import pytest

import conicjax as cj


@pytest.mark.parametrize(("flag", "shown"), [("--help", "demo"), ("--version", cj.__version__)])
def test_help_and_version_do_not_load_jax(desk, flag, shown):
    process = desk.spawn(flag, python=["-X", "importtime"])
    out, imports = process.communicate()
    modules = {line.rpartition("|")[2].strip() for line in imports.splitlines()}
    assert process.returncode == 0
    assert shown in out
    assert "typer" in modules
    assert not modules & {"jax", "numpy", "pydantic"}


def test_listings_name_everything_with_its_options(desk):
    for command, factories in [("methods", cj.METHODS), ("problems", cj.problems.PROBLEMS)]:
        lines = desk.call(command).stdout.splitlines()
        assert {line.split()[0] for line in lines if line.strip()} >= set(factories)
    assert "memory=10" in desk.call("methods").stdout
    assert "how many secant pairs" in desk.call("methods", "L-BFGS").stdout


@pytest.mark.parametrize(
    ("args", "cause"),
    [
        (["methods", "lbgfs"], "Did you mean 'lbfgs'?"),
        (["run"], "CONFIG"),
        (["run", "a.toml", "--resume", "--overwrite"], "either"),
        (["run", "jbo.toml"], "jbo.toml: No such file or directory. Did you mean 'job.toml'?"),
        (["run", "."], "directory"),
        (["run", "job.toml", "--out", "job.toml"], "is a file"),
    ],
)
def test_wrong_arguments(desk, args, cause):
    desk.write("job.toml", 'version = 1\nproblem = "wood"')
    result = desk.call(*args)
    assert result.exit_code == 2
    assert cause in result.stderr
