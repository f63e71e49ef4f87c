"""Count wrong results and failures on circuits, batteries and equilibria, beside SUNDIALS' IDA.

Each draw is solved with no option set, and at several tolerances. jaxtaylor is told nothing else. IDA is
restarted at each jump, from the consistent state.
"""

import warnings
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import redirect_stderr, redirect_stdout
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from support import measure
from support.dae_families import DAE_FAMILIES, DaeFamily, inside, pieces, reference

import jaxtaylor as jt

# rtol and atol. With the first, jaxtaylor has no option set and IDA has 1e-6 and 1e-9.
TOLERANCES = [None, (1e-3, 1e-3), (1e-4, 1e-7), (1e-7, 1e-7), (1e-9, 1e-12)]

# A result is wrong if it is off by this many tolerances, or if that is less by this share.
WRONG_TOLERANCES, WRONG_SHARE = 100, 1e-3
# A derivative in a parameter's logarithm is measured against the largest, or this share of the value.
NEGLIGIBLE = 0.1

# Given p, the end and the tolerances: the value and the gradient, NaN after a failure.
Run = Callable[[np.ndarray, float, Any], tuple[Any, Any]]


def ours(family: DaeFamily) -> Run:
    def result(p: Any, end: Any, tolerances: Any) -> Any:
        options = {} if tolerances is None else dict(zip(("rtol", "atol"), tolerances, strict=True))
        return jt.solve(family.f, family.y0(p), jnp.stack([0.0, end]), p, mass=family.mass, **options).ys[
            -1, 0
        ]

    return jax.jit(lambda *given: (result(*given), jax.grad(result)(*given)))


def ida(family: DaeFamily) -> Run:
    from sksundae.ida import IDA

    def residual(t: Any, y: Any, rate: Any, p: Any, span: Any) -> Any:
        return family.mass @ rate - family.f(inside(t, span), y, p)

    @jax.jit
    def start(y: Any, p: Any, span: Any) -> Any:
        t, rows = inside(span[0], span), family.rows
        y = family.solved(t, family.mass[rows] @ y, p)
        return y, np.linalg.pinv(family.mass) @ family.f(t, y, p)

    compiled = jax.jit(residual)
    jacobian = jax.jit(
        lambda t, y, shift, p, span: shift * family.mass + jax.jacfwd(residual, 1)(t, y, y, p, span)
    )

    def across(span: np.ndarray, y: Any, p: np.ndarray, rtol: float, atol: float) -> Any:
        def fill(t: float, y: Any, rate: Any, out: Any) -> None:
            out[:] = compiled(t, y, rate, p, span)

        def fill_jacobian(t: float, y: Any, rate: Any, _: Any, shift: float, out: Any) -> None:
            out[:] = jacobian(t, y, shift, p, span)

        solver = IDA(fill, jacfn=fill_jacobian, rtol=rtol, atol=atol, max_num_steps=50_000)
        with warnings.catch_warnings(action="ignore"), redirect_stdout(None), redirect_stderr(None):
            solver.init_step(span[0], *map(np.array, start(y, p, span)))
            return solver.step(span[1], tstop=span[1])

    def run(p: np.ndarray, end: float, tolerances: Any) -> tuple[float, None]:
        y = family.y0(p)
        for span in pieces(family, p, end):
            sol = across(np.array(span), y, p, *(tolerances or (1e-6, 1e-9)))
            if not sol.success:
                return np.nan, None
            y = sol.y
        return y[0], None

    return run


def faults(found: tuple[Any, Any], right: tuple[Any, Any], p: np.ndarray, tolerances: Any) -> list[str]:
    (value, gradient), (right_value, right_gradient), (rtol, atol) = found, right, tolerances or (0, 0)
    if not np.isfinite(value) or (gradient is not None and not np.isfinite(gradient).all()):
        return ["failed"]

    def is_wrong(error: float, size: float) -> bool:
        return bool(error > max(WRONG_SHARE * size, WRONG_TOLERANCES * (atol + rtol * size)))

    kinds = ["values"] * is_wrong(abs(value - right_value), abs(right_value))
    size = max(abs(p * right_gradient).max(), NEGLIGIBLE * abs(right_value))
    return kinds + ["gradients"] * (
        gradient is not None and is_wrong(abs(p * (gradient - right_gradient)).max(), size)
    )


def draws(name: str, cases: int, seed: int) -> Iterator[tuple[np.ndarray, np.ndarray, tuple[Any, Any]]]:
    """p, the end, and the right value and gradient."""
    family, random = DAE_FAMILIES[name], np.random.default_rng(seed)
    solve_exactly = reference(family)
    for _ in range(cases):
        p, end = map(np.array, family.draw(random))
        yield p, end, solve_exactly(p, float(end))


def count(name: str, cases: int, seed: int) -> dict[str, Counter[str]]:
    runs = {"jaxtaylor": ours(DAE_FAMILIES[name]), "IDA": ida(DAE_FAMILIES[name])}
    counts: dict[str, Counter[str]] = {solver: Counter() for solver in runs}
    for p, end, right in draws(name, cases, seed):
        for tolerances in TOLERANCES:
            for solver, run in runs.items():
                counts[solver].update(
                    kinds := faults(found := run(p, float(end), tolerances), right, p, tolerances)
                )
                if kinds and solver == "jaxtaylor":
                    print(name, kinds, p.tolist(), end, tolerances, *found, "not", *right)
    jax.clear_caches()
    return counts


def add_options(parser: Any) -> None:
    parser.add_argument("--cases", type=int, default=20, help="of each family")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--families", nargs="+", choices=list(DAE_FAMILIES), default=list(DAE_FAMILIES))


def main() -> None:
    options = measure.start(__doc__, add_options)
    totals: dict[str, Counter[str]] = {"jaxtaylor": Counter(), "IDA": Counter()}

    def cells(counts: dict[str, Counter[str]]) -> list[str]:
        kinds = {"jaxtaylor": ["values", "gradients", "failed"], "IDA": ["values", "failed"]}
        return [" / ".join(str(counts[solver][kind]) for kind in own) for solver, own in kinds.items()]

    def rows() -> Any:
        for name in options.families:
            counts = count(name, options.cases, options.seed)
            for solver, total in totals.items():
                total.update(counts[solver])
            yield [name, *cells(counts)]
        yield [f"all {options.cases * len(options.families) * len(TOLERANCES):,} cases", *cells(totals)]

    print("Wrong values / wrong gradients / reported failures. IDA is not asked for gradients.\n")
    measure.table(["family", *totals], rows())


if __name__ == "__main__":
    main()
