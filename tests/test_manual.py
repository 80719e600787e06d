"""The code in the README and the manual runs, and so do the examples."""

import re
import runpy
import subprocess
import sys
from pathlib import Path
from types import SimpleNamespace

import pytest

ROOT = Path(__file__).parents[1]
pages = SimpleNamespace(**runpy.run_path(str(ROOT / "docs/update_pages.py")))
PAGES = [
    p for p in (ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))) if "```python" in p.read_text()
]
#: What a page must print for its text to be true, in this order.
PRINTS = {
    "index": [
        r"not stable: the poles at 0\.2\d+ lie",
        "\nstabilizable",
        "\ndetectable",
        "now -",
        "\nstable",
        "'x', 'y', 'time'",
    ],
    "models": ["x: 40 x y: 30", "Kronecker sum>", "Kronecker sum>", r"Kronecker sum \+ sparse"],
    "finite-elements": [r"365\.0 s", r" 0 s: +8\.", r"20 s: +0\."],
    "constraints": [
        r"\['in' 'out'\]",
        "index 2",
        "\nnot stable",
        "\nstable",
        r"junction: \de-1\d",
    ],
    "solids": [
        r"sparse, \d+ entries",
        "\nstable",
        r"dB or \d\d degrees",
        r"\[ *(19\.9\d|20\.\d*) ",
        r"exact 0\.0573\d+, computed 0\.0573",
    ],
    "matrices": [
        r"\(60, 40\), float64, Kronecker sum",
        r"\(60, 40, 2\).*CPD",
        r"gains: (\S+) and \1",
    ],
    "arrays": ["method 'wide'", r"predicted (\S+), simulated \1", "\nstable", r"peak gain 0\.\d"],
    "set-point": [
        "amplifiers.*plate",
        "\nstable",
        r"\[\[1\. 0\.\]\n \[0\. 1\.\]\]",
        r"\[5\. 3\.\]",
    ],
    "loops": [
        "^stable",
        r"wound up: peak 7\d",
        r"anti-windup: peak 5[01]\.\d K, end 50\.0.*100 W",
        r"ripple 0\.0[0-4]\d K",
        "step agrees: True",
        "export agrees: True",
    ],
    "recipes": [
        r"hottest cell 64\.00 K",
        r"cannot be met.*\n.*t = 260 and x=",
        r"PI: worst error 4\.\d K, hottest (69|70)",
        r"MPC: worst error 2\.\d K, hottest 64\.0",
        r"offset 0\.0000",
        r"by 4 at t = 0.*\n\[4\. .* 0\. \]",
        "step agrees: True",
        r"left 0\.00",
    ],
    "measurements": [
        r"\d states, 2 dead pixels\nthe room is at 21\.0",
        r"left over: 0\.10 K",
        "\nstable",
        r"\[20\. 15\.\]",
        r"at most (\S+) K, then (?!\1)\S+ K, then \1 K",
        r"errors are (0\.9|1\.[01]) times",
    ],
    "vehicles": ["^not stable", "modal\n.*600 blocks of 1 x 2>\nstable", r"spacing: 0\."],
    "vibration": [
        "'modal', residual .*e-(09|1)",
        r"gain 0\.02",
        r"gain 0\.002",
        "\nstable",
        "1152 poles",
    ],
    "structures": [
        "axis: 2 x node: ",
        r"1 +21\d\d\.\d+ +0\.009",
        "model: +stable",
        r"bracket: not stable.*mode \d+ of the structure",
        "\nstable",
        r"gain 3\d\.\d, with control 0\.",
    ],
    "reduction": [r"become \d\n", "stable: all", r"below \d\d%", r"\d states stored"],
    "margins": [
        r"gain margin \d",
        r"delay margin 0\.\d\d s\nnot stable",
        "'left'.*'right'",
        "both at once",
        r"loop: -1\.5",
        r"damping from 0\.707",
        "6 of 12",
    ],
    "robust": [
        r"gamma = 0\.",
        "stable: True",
        r"peak 1\.20",
        r"pole \d{3}\n.*pole \d\d\nH2.*norm +4\.",
    ],
    "grids": [
        "1,000,000,000,000 states",
        "'modewise'",
        "Tucker",
        "10000 points.* at -0",
        "settles at 1.0000",
        "peak gain 0.1",
    ],
    "scale": ["modewise", "modal", "lowrank", "both: "],
    "methods": ["^stable"],
    "layout": [
        r"\(2, 2, 3, 3\) \(2, 3\)",
        "'floor', 'room', 'floor_in', 'room_in'",
        r"'rooms': \(2, 3\), 'integrator': \(1,\)",
        "'floor', 'room', 'time'",
    ],
    "paper": [r"18\.7381\]\]", r"55\.0299"],
}
#: Each example's arguments for a small run, and something that it must print.
EXAMPLES = {
    "quickstart": ([], r"gain: \d\.\de-(09|1\d)"),
    "paper": ([], r"55\.0299 +75\.4538 +123\.7397"),
    "heat_block": (["14"], r"simulated cost (\d\.\d\d)\d+\npredicted cost \1"),
    "finite_elements": (["4"], r"left alone: 4\.\d+ K.*\ncontrolled: 0\.0"),
    "battery_module": (["12"], r"\nstable.*\nall four loops.*\nat the end: \[ *(19\.9|20\.)"),
    "camera": ([], r"(?s)left over: 0\.10 K.*\nstable.*zones are at \[20\. 15\.\]"),
    "heater_array": (["33"], r"(?s)wide.*wide.*\nstable.*off by 0\.00\d K; without .* 2\d\."),
    "hot_plate": (["15"], r"settling time [34]\d\.\d s, overshoot [2-5]\."),
    "wafer_recipe": (["20"], r"PI: .* (69|70)\.\d+ K.*\nMPC: .* 64\.00 K, slew 15 W"),
    "robust_design": (["12"], r"of [12]?\d states.*\nsmall gain: True"),
    "formation": ([], "below 64%"),
    "platoon": (["520"], "520 blocks of 1 x 2>\nstable"),
    "membrane": (["23"], "method 'modal'.*\nclosed loop: stable"),
    "bracket": (["7"], r"2 modes: not stable.*mode \d+ of the structure\n.*states: stable"),
    "resonators": ([], r"peaks at 0\.449"),
    "reduce_design_verify": (["12"], "full loop: stable"),
}


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_a_page_shows_what_its_code_prints_and_its_text_is_true(page):
    if "skfem" in page.read_text():
        pytest.importorskip("skfem")
    results = pages.run(page)
    printed = rest = "".join(f"{result.output}\n" for result in results if result.output)
    for expected in PRINTS.get(page.stem, []):
        found = re.search(expected, rest)
        assert found, f"{expected!r} is missing from\n{printed}"
        rest = rest[found.end() :]
    if page.parent.name == "docs":
        assert not list(pages.outdated(page, results)), f"run docs/update_pages.py {page}"


def test_an_update_puts_results_beneath_their_block_and_a_change_outdates_them(tmp_path):
    first = "```python\nfrom matplotlib import pyplot\nx = 6\n```\n"
    second = "```python\nprint(7 * x)\npyplot.plot([x])\n```\n"
    (page := tmp_path / "page.md").write_text(f"{first}\nThen\n\n{second}\nEnd\n")
    assert len(list(pages.outdated(page, pages.run(page)))) == 2
    pages.update(page)
    page.write_text(page.read_text().replace("The figure that this code draws", "A dot"))
    pages.update(page)
    results = "```output\n42\n```\n\n![A dot](images/page-1.png)\n"
    assert page.read_text() == f"{first}\nThen\n\n{second}\n{results}\nEnd\n"
    assert not list(pages.outdated(page, pages.run(page)))
    page.write_text(page.read_text().replace("x = 6", "x = 5"))
    assert len(list(pages.outdated(page, pages.run(page)))) == 2


@pytest.mark.parametrize(
    ("shown", "printed", "is_same"),
    [
        ("gain 0.25, residual 3.1e-12", "gain 0.26, residual 7e-10", True),
        ("[[ 1. -0.]]", "[[1. 0.]]", True),
        ("gain 0.25", "gain 0.27", False),
        ("[5. 3.]", "[5. 4.]", False),
        ("residual 3.1e-12", "residual 3.1e-04", False),
        ("7 states", "8 states", False),
        ("stable", "not stable", False),
    ],
)
def test_only_rounding_may_differ_between_outputs(shown, printed, is_same):
    assert pages.is_same_output(shown, printed) == is_same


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
