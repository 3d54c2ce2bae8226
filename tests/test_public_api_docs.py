"""Every public function, class and flow is documented, and the examples in its docstring run."""

import doctest
import inspect
import re
from importlib import import_module

import pytest

import liftsift
import liftsift.stats

FLOWS = "readout", "portfolio", "sweep"


def public_objects():
    """Return each public function, class, method and property by its name."""
    objects = {}
    for package in (liftsift, liftsift.stats):
        for name in package.__all__:
            value = getattr(package, name)
            if callable(value):
                objects[f"{package.__name__}.{name}"] = value
            if inspect.isclass(value):
                for member_name, member in vars(value).items():
                    if not member_name.startswith("_") and (inspect.isroutine(member) or isinstance(member, property)):
                        objects[f"{package.__name__}.{name}.{member_name}"] = getattr(value, member_name)
    return objects


PUBLIC = public_objects()
FUNCTIONS = {name: value for name, value in PUBLIC.items() if inspect.isroutine(value)}


def assert_documents_its_signature(function):
    docstring = inspect.getdoc(function)
    arguments = [name for name in inspect.signature(function).parameters if name != "self"]
    assert [name for name in arguments if not re.search(rf"^    {name}: ", docstring, re.MULTILINE)] == []
    assert "Returns:" in docstring
    assert "Raises:" in docstring or not arguments
    assert ">>> " in docstring


def assert_examples_run(name, value):
    examples = doctest.DocTestParser().get_doctest(inspect.getdoc(value), {}, name, None, None)
    runner = doctest.DocTestRunner(optionflags=doctest.ELLIPSIS | doctest.NORMALIZE_WHITESPACE)
    assert runner.run(examples).failed == 0


@pytest.mark.parametrize("name", PUBLIC)
def test_it_has_a_docstring_whose_examples_run(name, here):
    assert PUBLIC[name].__doc__
    assert_examples_run(name, PUBLIC[name])


@pytest.mark.parametrize("name", FUNCTIONS)
def test_a_function_documents_its_arguments_result_and_errors_with_an_example(name):
    assert_documents_its_signature(FUNCTIONS[name])


@pytest.fixture(scope="module")
def prefect_server():
    from prefect.testing.utilities import prefect_test_harness

    with prefect_test_harness(server_startup_timeout=300):
        yield


@pytest.mark.slow
@pytest.mark.parametrize("name", FLOWS)
def test_a_flow_is_documented_and_its_example_runs(name, prefect_server, here):
    flow = getattr(import_module(f"liftsift.flows.{name}"), f"{name}_flow")
    assert_documents_its_signature(flow.fn)
    assert_examples_run(name, flow.fn)
