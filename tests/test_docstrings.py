"""The examples in the docstrings of public functions and classes run, and print what they say."""

import doctest
import importlib

import pytest

PACKAGES = [
    *("dask_config", "hem", "networks", "networks.batch", "networks.storage", "networks.works"),
    *("pfa_models", "pipeline", "pipeline.report", "profiles", "rov"),
]


@pytest.mark.parametrize("package", PACKAGES)
def test_the_examples_in_public_docstrings_run(package, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)  # some write a file to read
    module, runner = importlib.import_module(package), doctest.DocTestRunner(verbose=False)
    for name in module.__all__:
        if callable(public := getattr(module, name)):
            # No names are given, so an example holds every import that a reader needs.
            for examples in doctest.DocTestFinder().find(public, f"{package}.{name}", globs={}):
                runner.run(examples)
    assert runner.failures == 0
