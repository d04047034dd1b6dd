"""Fitting a linear model: data, partitions, objective, solver, model."""

from __future__ import annotations

from dataclasses import replace

from hpcopt.fitting.labelling import Labelling
from hpcopt.fitting.problem import Problem
from hpcopt.fitting.setup import Setup
from hpcopt.fitting.solving import Course, Fit, begin, record_of, solve
from hpcopt.fitting.standard_errors import require_standard_errors, with_standard_errors
from hpcopt.kernels.jit import clock
from hpcopt.models.linear import LinearModel
from hpcopt.objectives.protocols import Point
from hpcopt.parallel.threads import Team
from hpcopt.solvers.driver import Driver
from hpcopt.solvers.settings import Settings
from hpcopt.solvers.stopping import StopReason, StopRules
from hpcopt.spark.dataset import AnyDataset


def fit_linear(
    data: AnyDataset,
    team: Team,
    problem: Problem,
    labelling: Labelling,
    settings: Settings,
    rules: StopRules,
    course: Course = Course(),  # noqa: B008
    standard_errors: bool = False,
) -> Fit:
    """Consumes the data's blocks."""
    checkpoint, referee = course.checkpoint, course.referee
    start = begin(data, labelling.classes, team, checkpoint)
    if referee and referee.patience and settings.solver == "auto" and problem.loss != "hinge":
        settings = replace(settings, solver="lbfgs")  # Its short steps give more to choose from.
    setup = Setup(data, team, problem, labelling, settings, checkpoint)
    objective, settings = setup.objective(), setup.settings
    setup.announce()
    if standard_errors:
        require_standard_errors(setup)

    def model_at(point: Point) -> LinearModel:
        return setup.models(point.w)[0]

    cold, warm = objective.space.zeros(), course.init and setup.weights_of(course.init)
    driver = Driver(objective, settings, rules, lambda: clock() - start)
    point, progress, stop = solve(driver, course, cold, warm, model_at, data.name)
    record = problem.as_settings() | record_of(settings, rules, progress)
    model = replace(model_at(point), settings=record)
    if standard_errors and stop not in (StopReason.SIGNAL, StopReason.INTERRUPTED):
        model = with_standard_errors(model, setup, point)
    return Fit(model, progress, stop, settings)
