"""The code in the README and the manual runs, and so do the examples."""

import re
import runpy
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
BLOCK = re.compile(r"^```python\n(.*?)^```", re.MULTILINE | re.DOTALL)
PAGES = [
    p for p in (ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))) if BLOCK.search(p.read_text())
]
#: Each example's arguments for a small run, and something that it must print.
EXAMPLES = {
    "quickstart": ([], r"gain: \d\.\de-(09|1\d)"),
    "paper": ([], r"55\.0299 +75\.4538 +123\.7397"),
    "heat_block": (["14"], r"simulated cost (\d\.\d\d)\d+\npredicted cost \1"),
    "finite_elements": (["4"], r"left alone: 4\.\d+ K.*\ncontrolled: 0\.0"),
    "hot_plate": (["15"], r"settling time [34]\d\.\d s, overshoot [2-5]\."),
    "robust_design": (["12"], r"of [12]?\d states.*\nsmall gain: True"),
    "formation": ([], "below 64%"),
    "platoon": (["520"], "520 blocks of 1 x 2>\nstable"),
    "membrane": (["23"], "method 'modal'.*\nclosed loop: stable"),
    "resonators": ([], r"peaks at 0\.449"),
    "reduce_design_verify": (["12"], "full loop: stable"),
}


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_the_code_of_a_page_runs_and_its_assertions_hold(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    exec(compile("\n".join(BLOCK.findall(page.read_text())), str(page), "exec"), {})


@pytest.mark.parametrize("script", sorted(ROOT.glob("examples/*.py")), ids=lambda path: path.stem)
def test_an_example_prints_its_result_and_saves_figures(script, tmp_path, monkeypatch):
    if "import skfem" in script.read_text():
        pytest.importorskip("skfem")
    monkeypatch.setenv("MPLBACKEND", "Agg")
    arguments, expected = EXAMPLES[script.stem]
    run = subprocess.run(
        [sys.executable, script, *arguments], cwd=tmp_path, capture_output=True, text=True
    )
    assert run.returncode == 0, run.stderr
    assert re.search(expected, run.stdout), run.stdout
    assert list(tmp_path.glob("figures/*.png"))


@pytest.mark.parametrize("script", sorted(ROOT.glob("examples/*.py")), ids=lambda path: path.stem)
def test_an_example_answers_help_without_running(script, tmp_path, monkeypatch, capsys):
    if "import skfem" in script.read_text():
        pytest.importorskip("skfem")
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "argv", [script.name, "--help"])
    with pytest.raises(SystemExit, match="0"):
        runpy.run_path(str(script))
    assert capsys.readouterr().out.startswith("usage:") and not list(tmp_path.iterdir())
