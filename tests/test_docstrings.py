"""Each public name explains itself, with an example that runs."""

import doctest
import inspect

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxjd as jd

PUBLIC = {name: value for name in jd.__all__ if callable(value := getattr(jd, name))}
PUBLIC |= {f"plot.{name}": getattr(jd.plot, name) for name in jd.plot.__all__}


def test_each_has_an_example_and_a_function_its_arguments_and_result():
    for name, value in PUBLIC.items():
        assert ">>>" in value.__doc__, name
        if not inspect.isclass(value):
            assert "Returns:" in value.__doc__, name
            arguments = value.__doc__.split("Args:")[1].split("Returns:")[0]
            assert all(argument in arguments for argument in inspect.signature(value).parameters), (
                name
            )


@pytest.mark.slow
@pytest.mark.parametrize("name", PUBLIC)
def test_the_example_runs(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {"jd": jd, "jax": jax, "jnp": jnp, "np": np, "__name__": "example"}
    test = doctest.DocTestParser().get_doctest(PUBLIC[name].__doc__, names, name, None, None)
    failed, tried = doctest.DocTestRunner().run(test)
    assert tried and not failed
