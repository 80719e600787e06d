"""Every public name has a docstring with an example, and every example runs."""

import doctest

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
