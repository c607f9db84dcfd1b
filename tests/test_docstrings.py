"""Every public name has a docstring with each parameter, and examples that run."""

import doctest
import importlib
import inspect
import pkgutil
import re

import pytest

import calibrator


def public_objects():
    for name in calibrator.__all__:
        value = getattr(calibrator, name)
        if inspect.ismodule(value):
            yield from (getattr(value, member) for member in value.__all__)
        elif callable(value):
            yield value


def modules_with_examples():
    for found in pkgutil.walk_packages(calibrator.__path__, "calibrator."):
        source = found.module_finder.find_spec(found.name).loader.get_source(found.name)
        if ">>> " in source:
            yield found.name


@pytest.mark.parametrize("value", list(public_objects()), ids=lambda value: value.__name__)
def test_a_public_name_is_documented(value):
    text = inspect.getdoc(value)
    assert "\nExamples\n" in text
    if inspect.isfunction(value):
        listed = " ".join(re.findall(r"^[\w*, ]+?(?= :|$)", text, re.M))
        parameters = inspect.signature(value).parameters
        assert [name for name in parameters if not re.search(rf"\b{name}\b", listed)] == []
        assert re.search("\n(Returns|Yields)\n", text) or value.__annotations__["return"] in (None, "None")


@pytest.mark.parametrize("name", list(modules_with_examples()))
def test_the_examples_run(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    module = importlib.import_module(name)
    flags = doctest.ELLIPSIS | doctest.NORMALIZE_WHITESPACE
    failed, attempted = doctest.testmod(module, extraglobs={"calibrator": calibrator}, optionflags=flags)
    assert attempted and not failed
