"""A config as people save or type it means the same as a clean one."""

import pytest
from hypothesis import given
from hypothesis import strategies as st

from conicjax.cli.config.reading import read_toml
from conicjax.cli.config.schema import read_config
from conicjax.cli.config.values import number
from conicjax.cli.plan import make_plan

CLEAN = """\
# Größe
version = 1
problem = "random_conic"
method = [{ name = "lbfgs", memory = 5, exact = false, label = "fünf" }]
x0 = [-0.5, 0.25]
[parameters]
n = 2
[grid]
strength = { start = 0.1, stop = 0.9, count = 3, scale = "log" }
[options]
gtol = 1e-8
max_evals = 2000
"""
TYPED = """\
 VERSION = "1"
Problem = " Random Conic "
X0 = ["−0.5", ".25"]
[[Methods]]
Name = "L-BFGS"
Memory = "5"
Exact = "False"
Label = "fünf"
[ Parameters ]
N = 2.0
[GRID.Strength]
Start = "0.1"
stop = 0.9
count = "3"
scale = "LOG"
[Options]
gTol = " 1E-8 "
"max evals" = 2e3
"""


def meaning(desk, data):
    notes = []
    (path := desk.path / "job.toml").write_bytes(data)
    plan = make_plan(read_config(read_toml(path, notes.append)), desk.path)
    return plan.config.model_dump(), notes


@pytest.mark.parametrize(
    "data",
    [
        *(CLEAN.encode(code) for code in ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be"]),
        CLEAN.replace("\n", "\r\n").encode("utf-16"),
        CLEAN.replace("\n", "\r").encode(),
        CLEAN.replace(" = ", "\u00a0= ").encode(),
        CLEAN.replace('"random_conic"', "“random_conic”").encode(),
        f"```toml\n{CLEAN}```".encode(),
        "# 設定\n".encode("shift_jis") + CLEAN.encode(),
        TYPED.encode(),
    ],
    ids=range(11),
)
def test_every_form_means_the_same(desk, data):
    assert meaning(desk, data) == meaning(desk, CLEAN.encode())


def test_a_code_page_is_read_and_the_guess_is_told(desk):
    config, [note] = meaning(desk, CLEAN.encode("cp1252"))
    assert config == meaning(desk, CLEAN.encode())[0]
    assert "Windows-1252" in note
    assert "'fünf'" in note


@given(st.floats(allow_nan=False) | st.integers(-(2**62), 2**62))
def test_a_quoted_number_is_that_number(value):
    assert number(f" {value!r} ".upper()) == value


@pytest.mark.parametrize("data", [b"PK\x03\x04\xff\x00\x81", b"\xff\xfev\x00e", b"\x00" * 9, b""])
def test_a_file_that_is_no_config_gets_a_message(desk, data):
    (desk.path / "job.toml").write_bytes(data)
    result = desk.call("run", "job.toml")
    assert result.exit_code == 2
    assert result.stderr.startswith("Error: job.toml: ")
