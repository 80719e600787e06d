"""Run the Python blocks of the manual's pages, and put what they print and draw beneath them.

    python docs/update_pages.py [page.md ...]

Without arguments it updates every page. A picture keeps the description that it has been given.
"""

import argparse
import contextlib
import hashlib
import io
import re
import tempfile
from pathlib import Path
from typing import NamedTuple

import matplotlib
from matplotlib import pyplot
from PIL import Image, PngImagePlugin

DOCS = Path(__file__).resolve().parent
#: A block of code, with the output and the pictures that stand beneath it.
BLOCK = re.compile(
    r"^(?P<block>```python\n(?P<code>(?s:.*?))^```\n)"
    r"(?:\n```output\n(?P<output>(?s:.*?))\n```\n)?"
    r"(?P<pictures>(?:\n!\[.*\]\(images/.*\)\n)*)",
    re.MULTILINE,
)
PICTURE = re.compile(r"!\[(?P<description>.*)\]\((?P<path>.*)\)")
NUMBER = re.compile(r"-?\d+(?:\.(?P<decimals>\d*))?(?:e(?P<exponent>[-+]?\d+))?")
#: Below this a printed number is a residual or rounding noise, which differs between machines.
NOISE = 1e-6


class Result(NamedTuple):
    """What one block has printed and drawn, and a digest of all the code that led there."""

    output: str
    figures: list[Image.Image]
    digest: str


def open_figures():
    """Close the open figures, and return them as images."""
    for number in pyplot.get_fignums():
        image = io.BytesIO()
        pyplot.figure(number).savefig(image, format="png", dpi=80)
        pyplot.close(number)
        yield Image.open(image)


def run(page):
    """The `Result` of each block of a page. The blocks share their names."""
    text, names, results, digest = page.read_text(), {}, [], hashlib.sha256()
    with tempfile.TemporaryDirectory() as scratch, contextlib.chdir(scratch):
        for block in BLOCK.finditer(text):
            # Blank lines in front give a traceback the page's own line numbers.
            source = "\n" * text.count("\n", 0, block.start("code")) + block["code"]
            with contextlib.redirect_stdout(io.StringIO()) as printed:
                exec(compile(source, str(page), "exec"), names)
            digest.update(block["code"].encode())
            output = "\n".join(map(str.rstrip, printed.getvalue().strip("\n").splitlines()))
            results.append(Result(output, list(open_figures()), digest.hexdigest()[:16]))
    return results


def is_same_number(first, second):
    """Whether two printed numbers differ by no more than their last digit, or 0.1%."""
    a, b = float(first[0]), float(second[0])
    if first["decimals"] is None and first["exponent"] is None:
        return abs(a - b) <= 1e-3 * abs(a) + NOISE
    last_digit = 10.0 ** (int(first["exponent"] or 0) - len(first["decimals"] or ""))
    if first["decimals"] == "":
        last_digit = 0
    return max(abs(a), abs(b)) < NOISE or abs(a - b) <= max(1.01 * last_digit, 1e-3 * abs(a))


def is_same_output(first, second):
    """Whether two outputs differ in no more than another machine's rounding and padding."""
    words = ["".join(NUMBER.sub("#", text).split()) for text in (first, second)]
    numbers = map(NUMBER.finditer, (first, second))
    return words[0] == words[1] and all(map(is_same_number, *numbers))


def is_drawn_by(path, result):
    """Whether the picture at `path` comes from today's code."""
    if not path.exists():
        return False
    with Image.open(path) as image:
        return image.info.get("code") == result.digest


def outdated(page, results):
    """Say what on a page differs from the `results` of its blocks."""
    for number, (block, result) in enumerate(zip(BLOCK.finditer(page.read_text()), results), 1):
        if not is_same_output(block["output"] or "", result.output):
            yield f"block {number} prints\n{result.output}\nbut the page shows\n{block['output']}"
        paths = [page.parent / found["path"] for found in PICTURE.finditer(block["pictures"])]
        if len(paths) != len(result.figures) or not all(is_drawn_by(p, result) for p in paths):
            yield f"the pictures of block {number} are missing, or were drawn by other code"


def save(figure, path, digest):
    """Store a picture with few colours, which takes a third of the room."""
    notes = PngImagePlugin.PngInfo()
    notes.add_text("code", digest)
    small = figure.convert("RGB").quantize(
        255, Image.Quantize.MAXCOVERAGE, dither=Image.Dither.NONE
    )
    small.save(path, optimize=True, pnginfo=notes)


def update(page):
    """Rewrite the outputs and the pictures of a page."""
    results, written = iter(run(page)), []
    (images := page.parent / "images").mkdir(exist_ok=True)

    def with_results(block):
        result, parts = next(results), [block["block"]]
        if result.output:
            parts.append(f"```output\n{result.output}\n```\n")
        descriptions = (found["description"] for found in PICTURE.finditer(block["pictures"]))
        for figure in result.figures:
            written.append(path := images / f"{page.stem}-{len(written) + 1}.png")
            save(figure, path, result.digest)
            description = next(descriptions, "The figure that this code draws")
            parts.append(f"![{description}](images/{path.name})\n")
        return "\n".join(parts)

    page.write_text(BLOCK.sub(with_results, page.read_text()))
    for path in set(images.glob(f"{page.stem}-[0-9]*.png")) - set(written):
        path.unlink()


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("pages", nargs="*", type=Path, default=sorted(DOCS.glob("*.md")))
    matplotlib.use("Agg")
    for page in parser.parse_args().pages:
        print(page.name)
        update(page.resolve())
