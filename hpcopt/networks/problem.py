"""The problem of a network says what its layers are, and what to minimise."""

from __future__ import annotations

from dataclasses import dataclass

from hpcopt.errors import InputError
from hpcopt.optimize.options import SolverOptions
from hpcopt.optimize.registry import SOLVERS
from hpcopt.supervised.problem import SupervisedProblem

CLASSIFIES = {"logistic": True, "squared": False}  # for each loss that a network can have


@dataclass(frozen=True)
class NetworkProblem(SupervisedProblem):
    """A network's problem adds its layers. The penalty, |weights|^2 / 2, leaves out the biases."""

    hidden: tuple[int, ...] = ()  # the units of each hidden layer
    activation: str = "tanh"
    squares_probabilities: bool = False  # in place of the cross-entropy

    @property
    def classifies(self) -> bool:
        return CLASSIFIES[self.loss]

    def outputs_for(self, n_classes: int) -> int:
        return n_classes if n_classes > 2 or self.squares_probabilities else 1

    @property
    def joins_classes(self) -> bool:
        return True

    @property
    def output(self) -> str:
        """Return the name of the output layer's loss."""
        if self.squares_probabilities:
            return "softmax-squared"
        return "cross-entropy" if self.classifies else "squared"


def check_network(problem: NetworkProblem, options: SolverOptions) -> None:
    """Refuse a solver or a loss that cannot train a network, before any data is read."""
    capable = ["auto", *SOLVERS]
    if options.solver not in capable:
        raise InputError(
            f"the solver {options.solver} cannot train a network. Use {', '.join(capable)}."
        )
    if options.warm_start == "sgd":
        raise InputError("the SGD warm start is for linear models.")
    if problem.loss not in CLASSIFIES:
        raise InputError(
            "a network's loss is logistic, softmax-squared or, for regression, squared."
        )
