"""Every option and every public name is documented, and the generated pages are current."""

import inspect
import re
import runpy

import pytest
from sklearn.base import clone
from support import ROOT

import hpcopt
from hpcopt.cli.run import COMMANDS

GENERATOR = runpy.run_path(str(ROOT / "docs/generate.py"))


@pytest.mark.parametrize("name", GENERATOR["PAGES"])
def test_a_generated_page_is_current(name):
    written = (GENERATOR["REFERENCE"] / name).read_text()
    assert written == GENERATOR["PAGES"][name](), "run python docs/generate.py"


@pytest.mark.parametrize("name", COMMANDS)
def test_every_option_says_more_than_its_default(name):
    actions = GENERATOR["parser_of"](name)._actions
    assert not [a.dest for a in actions if not a.help or a.help.startswith("default")]


@pytest.mark.parametrize("name", GENERATOR["PUBLIC_NAMES"])
def test_every_parameter_and_method_of_a_public_name_is_described(name):
    item = getattr(hpcopt, name)
    section = inspect.getdoc(item).partition("Parameters\n---")[2].partition("\n\n")[0]
    described = re.findall(r"\w+", " ".join(re.findall(r"(?m)^\w[\w, ]*", section)))
    parameters = inspect.signature(item).parameters.values()
    assert section and {p.name for p in parameters if p.kind != p.VAR_KEYWORD} <= set(described)
    assert all(map(inspect.getdoc, GENERATOR["own_methods"](item).values()))


def test_the_usual_options_come_first_in_the_help():
    text = GENERATOR["parser_of"]("train").format_help()
    assert text.index("  --label") < text.index("  --holdout") < text.index("  --l1-ratio")


def test_a_parameter_that_only_scikit_learn_has_is_explained():
    with pytest.raises(TypeError, match=r"'batch_size' is a parameter of scikit-learn.*all rows"):
        hpcopt.MLPClassifier(batch_size=32)
    with pytest.raises(ValueError, match="OneVsRestClassifier"):
        clone(hpcopt.LogisticRegression()).set_params(multi_class="ovr")
    with pytest.raises(TypeError, match="unexpected keyword argument 'colour'"):
        hpcopt.Ridge(colour="red")
