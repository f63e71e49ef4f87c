"""Test problems with known answers: the paper's four examples and eight published benchmarks.

Each of their functions returns a `Problem`::

    problem = jt.problems.hires()
    sol = jt.solve(problem.f, problem.y0, problem.ts, problem.args, mass=problem.mass)
    problem.error(sol.y_end)

`receptor_folder()` finds the files of an example in SBML and PEtab.
"""

from jaxtaylor.problems._paper import example1, example2, example3, example4
from jaxtaylor.problems._pollution import pollu
from jaxtaylor.problems._problem import Problem
from jaxtaylor.problems._published import arenstorf, bruss, chemakzo, hires, orego, rober, vdpol
from jaxtaylor.problems._receptor import receptor_folder as receptor_folder

# The problems, to loop over.
__all__ = [
    "Problem",
    "arenstorf",
    "bruss",
    "chemakzo",
    "example1",
    "example2",
    "example3",
    "example4",
    "hires",
    "orego",
    "pollu",
    "rober",
    "vdpol",
]
