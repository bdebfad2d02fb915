"""The online benchmark's model in pyMOR: its own projection and interpolation, with RK4 steps."""

import numpy as np
from pymor.algorithms.timestepping import TimeStepper
from pymor.models.basic import InstationaryModel
from pymor.operators.ei import EmpiricalInterpolatedOperator
from pymor.operators.interface import Operator
from pymor.operators.numpy import NumpyMatrixOperator
from pymor.reductors.basic import InstationaryRBReductor
from pymor.vectorarrays.numpy import NumpyVectorSpace


class Reaction(Operator):
    """pyMOR writes x′ + A(x) = 0, so this is minus the reaction."""

    linear = False

    def __init__(self, size):
        self.size = size
        self.source = self.range = NumpyVectorSpace(size)
        self.parameters_own = {"rate": 1}

    def apply(self, U, mu=None):
        x = U.to_numpy()
        return self.range.make_array(mu["rate"][0] * (x * x * x - x))

    def restricted(self, dofs):
        return Reaction(len(dofs)), dofs


class RungeKutta(TimeStepper):
    """pyMOR has no RK4 of its own."""

    def __init__(self, steps):
        self.steps = steps

    def estimate_time_step_count(self, initial_time, end_time):
        return self.steps

    def iterate(
        self,
        initial_time,
        end_time,
        initial_data,
        operator,
        rhs=None,
        mass=None,
        mu=None,
        num_values=None,
    ):
        h, u = (end_time - initial_time) / self.steps, initial_data.copy()
        operator = operator.assemble(mu)
        for _ in range(self.steps):
            slope, start = None, u.copy()
            for reach, share in ((0, 1), (0.5, 2), (0.5, 2), (1, 1)):
                stage = start.copy()
                if reach:
                    stage.axpy(-reach * h, slope)
                slope = operator.apply(stage, mu=mu)
                u.axpy(-share * h / 6, slope)
        yield u, end_time


def reduced_solver(linear, modes, interp, start, steps):
    space = NumpyVectorSpace(len(start))
    collateral = space.from_numpy(interp.basis.modes)
    reaction = EmpiricalInterpolatedOperator(
        Reaction(len(start)), interp.indices, collateral, False
    )
    operator = NumpyMatrixOperator(-linear) + reaction
    full = InstationaryModel(
        1.0, space.from_numpy(start), operator, None, time_stepper=RungeKutta(steps)
    )
    rom = InstationaryRBReductor(full, space.from_numpy(modes)).reduce()
    return lambda params: np.stack([rom.solve({"rate": mu}).to_numpy()[:, -1] for mu in params])
