"""A MkDocs hook: run each page's Python blocks, and show what they print and draw beneath them."""

import contextlib
import functools
import io
import re
import tempfile
import traceback

import matplotlib
from matplotlib import pyplot
from mkdocs.exceptions import PluginError
from mkdocs.structure.files import File

BLOCK = re.compile(r"^```python\n(.*?)^```\n", re.MULTILINE | re.DOTALL)


def figures():
    """Close the open figures, and return them as PNG."""
    for number in pyplot.get_fignums():
        image = io.BytesIO()
        pyplot.figure(number).savefig(image, format="png", dpi=100)
        pyplot.close(number)
        yield image.getvalue()


@functools.cache  # `mkdocs serve` then reruns only the page that was edited.
def run(path, text):
    """Return a page's Markdown with its results, and its images by path. Blocks share names."""
    names, images = {}, {}

    def with_results(block):
        # Blank lines in front give a traceback the page's own line numbers.
        source = "\n" * text.count("\n", 0, block.start(1)) + block[1]
        with contextlib.redirect_stdout(io.StringIO()) as printed:
            exec(compile(source, path, "exec"), names)
        parts = [block[0]]
        if output := printed.getvalue().rstrip():
            parts.append(f'````text title="Output"\n{output}\n````\n')
        for image in figures():
            name = f"figures/{path.removesuffix('.md')}-{len(images) + 1}.png"
            images[name] = image
            parts.append(f"![The figure that this code draws]({'../' * path.count('/')}{name})\n")
        return "\n".join(parts)

    with tempfile.TemporaryDirectory() as scratch, contextlib.chdir(scratch):
        return BLOCK.sub(with_results, text), images


def on_files(files, config):
    matplotlib.use("Agg")
    for page in files.documentation_pages():
        try:
            page.content_string, images = run(page.src_uri, page.content_string)
        except Exception as error:
            raise PluginError(f"{page.src_uri} failed:\n{traceback.format_exc()}") from error
        for name, image in images.items():
            files.append(File.generated(config, name, content=image))
    return files
