import doctest

import pytest

import hpcopt


@pytest.mark.parametrize(
    "name",
    ["fit_dataframe", "factorize_dataframe", "SparkClassifier", "SparkRegressor", "SparkModel"],
)
def test_a_docstrings_example_gives_its_result(spark, name):
    (examples,) = doctest.DocTestFinder(recurse=False).find(getattr(hpcopt, name), name, globs={})
    failed, attempted = doctest.DocTestRunner().run(examples)
    assert attempted and not failed
