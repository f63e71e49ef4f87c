"""jaxtaylor and its peers behind one interface: `prepare(problem)` returns `run(rtol) -> y_end`.

Every solver gets atol = rtol × the problem's scale and an exact Jacobian. A failed run gives NaN.
Each peer is imported where it is used, so that a missing one costs only its own column.
"""

import io
import warnings
from collections.abc import Callable
from contextlib import redirect_stdout
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from scipy import integrate

import jaxtaylor as jt
from jaxtaylor.problems import Problem
from support.scalar_code import expressions, python_function

Run = Callable[[float], Any]

MAX_STEPS = 200_000

# tinydiffeq has no guess of its own, and from its own guess Kvaerno5 never gets started on VDPOL.
FIRST_STEP = 1e-6


def jaxtaylor_end(problem: Problem, y0: Any, args: Any, rtol: Any, atol: Any) -> Any:
    return jt.solve(problem.f, y0, problem.ts, args, rtol=rtol, atol=atol).ys[-1]


def kvaerno5_end(
    problem: Problem, y0: Any, args: Any, rtol: Any, atol: Any, newton: bool = False, **options: Any
) -> Any:
    """With `newton`, full Newton replaces the default chord iteration. It is often faster."""
    import diffrax
    import optimistix

    finder = {"root_finder": diffrax.with_stepsize_controller_tols(optimistix.Newton)()} if newton else {}
    # diffrax's documentation suggests a PI controller for stiff problems.
    controller = diffrax.PIDController(rtol=rtol, atol=atol, pcoeff=0.4, icoeff=0.3)
    solution = diffrax.diffeqsolve(
        diffrax.ODETerm(problem.f),
        diffrax.Kvaerno5(**finder),
        problem.t0,
        problem.t1,
        FIRST_STEP,
        y0,
        args,
        stepsize_controller=controller,
        throw=False,
        **{"max_steps": MAX_STEPS} | options,
    )
    return jnp.where(solution.result == diffrax.RESULTS.successful, solution.ys[-1], jnp.nan)


def rodas5p_end(problem: Problem, y0: Any, args: Any, rtol: Any, atol: Any) -> Any:
    import tinydiffeq

    solution = tinydiffeq.solve_ode(
        lambda y, t: problem.f(t, y, args),
        tinydiffeq.Rodas5P(),
        problem.t0,
        problem.t1,
        y0,
        dt_0=FIRST_STEP,
        # Its default shortest step grows with t1, and is accepted whatever the error.
        controller=tinydiffeq.IController(rtol=rtol, atol=atol, dt_min=1e-20),
        max_steps=MAX_STEPS,
        adaptive_loop="forward",
    )
    return jnp.where(solution.ok, solution.xs, jnp.nan)


def _in_jax(solve: Callable[..., Any]) -> Callable[[Problem], Run]:
    def prepare(problem: Problem) -> Run:
        y0, args = jax.device_put((problem.y0, problem.args))
        jitted = jax.jit(lambda y0, args, rtol: solve(problem, y0, args, rtol, rtol * problem.scale))
        return lambda rtol: jitted(y0, args, rtol)

    return prepare


def diffsol(problem: Problem, matrix: str = "nalgebra_dense") -> Run:
    import pydiffsol

    slopes = expressions(lambda y: problem.f(0.0, y, problem.args), len(problem.y0))
    states = ", ".join(f"y{i} = {float(y)!r}" for i, y in enumerate(problem.y0))
    ode = pydiffsol.Ode(
        f"u_i {{ {states} }}\nF_i {{ {', '.join(slopes)} }}",
        jit_backend=pydiffsol.llvm,
        matrix_type=getattr(pydiffsol, matrix),
        ode_solver=pydiffsol.bdf,
    )
    # Its default limits end the hardest of these runs early.
    ode.options.max_error_test_failures, ode.options.min_timestep = MAX_STEPS, 1e-30
    no_parameters, end = np.zeros(0), np.array([problem.t1])

    def run(rtol: float) -> Any:
        ode.rtol, ode.atol = rtol, rtol * problem.scale
        try:
            return ode.solve_dense(no_parameters, end).ys[:, -1]
        except RuntimeError:
            return np.nan * problem.y0

    return run


def _callbacks(problem: Problem) -> tuple[Any, Any]:
    def f(y: Any) -> Any:
        return problem.f(0.0, y, problem.args)

    return python_function(f, len(problem.y0)), python_function(jax.jacfwd(f), len(problem.y0))


def radau(problem: Problem) -> Run:
    f, jacobian = _callbacks(problem)

    def run(rtol: float) -> Any:
        result = integrate.solve_ivp(
            f, problem.ts, problem.y0, "Radau", jac=jacobian, rtol=rtol, atol=rtol * problem.scale
        )
        return result.y[:, -1] if result.success else np.nan * problem.y0

    return run


def run_lsoda(problem: Problem, f: Any, rtol: float, **options: Any) -> Any:
    """Through `odeint`, which is faster than `solve_ivp` because it does not return to Python each step."""
    tolerances = {"rtol": rtol, "atol": rtol * problem.scale}
    with warnings.catch_warnings(action="error", category=integrate.ODEintWarning):
        try:
            return integrate.odeint(
                f, problem.y0, problem.ts, tfirst=True, mxstep=MAX_STEPS, **tolerances, **options
            )[-1]
        except integrate.ODEintWarning:
            return np.nan * problem.y0


def lsoda(problem: Problem) -> Run:
    f, jacobian = _callbacks(problem)
    return lambda rtol: run_lsoda(problem, f, rtol, Dfun=jacobian)


def cvode(problem: Problem) -> Run:
    from sksundae.cvode import CVODE

    f, jacobian = _callbacks(problem)

    def write_f(t: float, y: Any, slope: Any) -> None:
        slope[:] = f(t, y)

    def write_jacobian(t: float, y: Any, slope: Any, matrix: Any) -> None:
        matrix[:, :] = jacobian(t, y)

    def run(rtol: float) -> Any:
        solver = CVODE(
            write_f, jacfn=write_jacobian, rtol=rtol, atol=rtol * problem.scale, max_num_steps=MAX_STEPS
        )
        # With only two times it would return to Python at every step.
        with redirect_stdout(io.StringIO()):  # it prints its failures
            result = solver.solve(np.linspace(problem.t0, problem.t1, 3), problem.y0)
        return result.y[-1] if result.success else np.nan * problem.y0

    return run


SOLVERS: dict[str, Callable[[Problem], Run]] = {
    "jaxtaylor": _in_jax(jaxtaylor_end),
    "diffsol": diffsol,
    "diffsol sparse": lambda problem: diffsol(problem, "faer_sparse"),
    "Rodas5P": _in_jax(rodas5p_end),
    "Kvaerno5": _in_jax(kvaerno5_end),
    "Kvaerno5 Newton": _in_jax(partial(kvaerno5_end, newton=True)),
    "CVODE": cvode,
    "LSODA": lsoda,
    "Radau": radau,
}
