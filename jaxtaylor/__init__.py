"""A fast, differentiable stiff ODE solver for JAX, built on implicit Taylor methods."""

from jaxtaylor import plot, problems
from jaxtaylor.calls.ensemble import ensemble
from jaxtaylor.calls.solve import solve
from jaxtaylor.calls.steady_state import SteadyState, steady_state
from jaxtaylor.calls.step import StepInfo, step
from jaxtaylor.fitting.data.experiment import Experiment
from jaxtaylor.fitting.fit import fit
from jaxtaylor.fitting.likelihood.noise import Laplace, LogNormal, NegativeBinomial, Normal, Poisson, StudentT
from jaxtaylor.fitting.likelihood.own_noise import Noise
from jaxtaylor.fitting.parameters.parameter import Parameter
from jaxtaylor.fitting.result import FitResult
from jaxtaylor.fitting.study import Study, load
from jaxtaylor.formats.petab.study import PetabStudy, read_petab
from jaxtaylor.formats.sbml.model import SBMLModel, read_sbml
from jaxtaylor.formats.text import FormatError
from jaxtaylor.linalg.structure import Banded, Krylov, Sparse
from jaxtaylor.methods.family import AET, AIT, ET, IT, Method, PadeAIT
from jaxtaylor.methods.stability import stability
from jaxtaylor.model.tracing import Event
from jaxtaylor.solution import Solution, SolveError, SolveWarning
from jaxtaylor.stats import Stats
from jaxtaylor.status import Status

__all__ = [
    "AET",
    "AIT",
    "ET",
    "IT",
    "Banded",
    "Event",
    "Experiment",
    "FitResult",
    "FormatError",
    "Krylov",
    "Laplace",
    "LogNormal",
    "Method",
    "NegativeBinomial",
    "Noise",
    "Normal",
    "PadeAIT",
    "Parameter",
    "PetabStudy",
    "Poisson",
    "SBMLModel",
    "Solution",
    "SolveError",
    "SolveWarning",
    "Sparse",
    "Stats",
    "Status",
    "SteadyState",
    "StepInfo",
    "StudentT",
    "Study",
    "ensemble",
    "fit",
    "load",
    "plot",
    "problems",
    "read_petab",
    "read_sbml",
    "solve",
    "stability",
    "steady_state",
    "step",
]
