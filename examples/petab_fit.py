"""An SBML model and its PEtab problem, from the folder `receptor`: simulate, fit, and predict a new dose."""

import numpy as np

import jaxtaylor as jt

FOLDER = jt.problems.receptor_folder()


def main() -> None:
    result = jt.read_petab(FOLDER / "problem.yaml").fit(starts=5)
    print(result)

    model = jt.read_sbml(FOLDER / "model.xml")
    params = {name: x for name, x in result.params.items() if name in model.parameters} | {"ligand": 1.0}
    sol = model.solve(np.linspace(0, 40, 5), params)
    for name, values in model.values(sol, ["bound", "uptake"]).items():
        print(f"{name} at a ligand level of 1:", np.round(values, 3))


if __name__ == "__main__":
    main()
