"""Every public name has a docstring with an example, and every example runs."""

import doctest
import inspect
import pydoc
import re

import numpy as np
import pytest

import mltisys as mlti

PUBLIC = {name: getattr(mlti, name) for name in mlti.__all__ if name != "linalg"}
PUBLIC |= {f"linalg.{name}": getattr(mlti.linalg, name) for name in mlti.linalg.__all__}


@pytest.mark.parametrize("name", PUBLIC)
def test_the_example_runs(name):
    names = {"mlti": mlti, "np": np}
    test = doctest.DocTestParser().get_doctest(PUBLIC[name].__doc__, names, name, None, 0)
    result = doctest.DocTestRunner(optionflags=doctest.NORMALIZE_WHITESPACE | doctest.ELLIPSIS).run(
        test
    )
    assert result.attempted
    assert not result.failed


@pytest.mark.parametrize("name", PUBLIC)
def test_help_is_readable(name):
    assert "numpy._typing" not in pydoc.render_doc(PUBLIC[name])


@pytest.mark.parametrize("name", [name for name in PUBLIC if inspect.isfunction(PUBLIC[name])])
def test_a_function_points_to_others_that_exist(name):
    section = re.search(r"See Also\n-+\n(.*?)\n\n", inspect.getdoc(PUBLIC[name]), re.DOTALL)[1]
    heads = (line.partition(" : ")[0] for line in section.splitlines() if line[0] != " ")
    for other in ", ".join(heads).split(", "):
        assert {other.partition(".")[0], other, f"linalg.{other}"} & set(PUBLIC), other
