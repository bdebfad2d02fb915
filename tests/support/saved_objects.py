"""One object of each kind that can be saved, and the results that it must give.

Each folder in fixtures holds those that its format version had, and results.npz what they gave when
written. Once released they are never written again: every later release must open them.
"""

from pathlib import Path

import numpy as np
import scipy.sparse as sp
from models import PARAMS, M, Problem, bump, coupled_fields, coupled_stencil, cubic, inputs, theta
from oracles import definite, gaussian, root, tridiagonal

import wdeim

FIELDS = np.cos(np.arange(M)[:, None] * [0.1, 0.7])
LAND = np.arange(M)[:, None] < 3


def closure(t, a, mu, weights):
    return weights["gain"] * (weights["layers"][0] @ a)


class Upwind:
    def restrict(self, rows):
        return np.append(rows - 1, rows) % M, lambda x, mu: x[: len(rows)] * x[len(rows) :]


def doubled(x):
    return 2 * x


def timed(mu, *, t):
    return -mu[0] * (1 + t)


def product(x, y):
    return -x * np.roll(y, 1)


def pushed(t, mu):
    return mu[1] * t


def spring(x, mu, stiffness):
    force = stiffness * (x[1] - x[0]) ** 3
    return [force, -force]


def local_rates(mu, place):
    return -np.exp(-mu[0] * place) * np.array([[2.0, 1], [1, 2]])[..., None]


def rate(mu, i, j):
    return 2 + np.cos(mu[0] * i / M)


def first_state(mu):
    return np.cos(mu[0] * np.arange(M) / M)


def surrogates():
    times, rates = np.array([0, 0.1, 0.3]), np.linspace(0, 1, M)
    model = wdeim.Model(linear=(theta, np.diag(rates)), dirichlet=([0], 1.0))
    paths = [first_state(mu)[:, None] * np.exp(mu[0] * rates[:, None] * times) for mu in PARAMS]
    steady = wdeim.Model(nonlinear=wdeim.Pointwise(balance, coefficients=[1 + rates]))
    roots = (1 + rates) / PARAMS[:, :1]
    return {
        "surrogate": wdeim.surrogate(model, paths, PARAMS, times=times, initial=first_state),
        "steady_surrogate": wdeim.surrogate(steady, roots, {"k": PARAMS[:, 0]}),
    }


def balance(x, mu, load):
    return load - mu["k"] * x


CALLABLES = {
    "surrogate": {"theta[0]": theta, "initial": first_state},
    "steady_surrogate": {"nonlinear": balance},
    "sampled_rom": {"nonlinear": spring, "theta[0]": local_rates, "mass[0]": rate},
    "least_squares_rom": {"nonlinear": coupled_fields},
    "entries": {"entries": rate},
    "boundary_rom": {
        **dict.fromkeys(("theta[0]", "output[0]", "quadratic[1]"), timed),
        **dict.fromkeys(("dirichlet[0]", "fill[0]"), pushed),
        "mass[0]": theta,
        "nonlinear[0]": coupled_fields,
        "nonlinear[2]": Upwind(),
    },
    "algebraic_rom": {},
    "second_order_rom": {"stiffness[0]": theta, "damping[0]": theta, "dirichlet[0]": pushed},
    "rom": {
        "nonlinear": cubic,
        "theta[0]": theta,
        "u[0]": inputs,
        "source": bump,
        "closure": closure,
    },
    "stencil_rom": {"nonlinear": coupled_fields},
    "protocol_rom": {"nonlinear": Upwind()},
    "operator_basis": {"weight": doubled},
}


def build():
    rng, problem = np.random.default_rng(3), Problem()
    data, lower = gaussian(rng, M, 6), root(tridiagonal(M), M).T
    interp, masked = problem.interpolants[0], np.ma.array(data, mask=np.tile(LAND, 6))
    boundary = wdeim.Model(
        mass=[np.eye(M), (theta, tridiagonal(M))],
        linear=(timed, tridiagonal(M)),
        nonlinear=[coupled_stencil(pushed), (timed, wdeim.Quadratic(product)), Upwind()],
        output=[problem.output, (timed, problem.output[::-1])],
        dirichlet=[([0], pushed), ([-1], 0.3)],
    )
    algebraic = wdeim.Model(mass=[1.0, 0, 2, 1], linear=-tridiagonal(4), source=np.ones(4))
    second_order = wdeim.SecondOrderModel(
        damping=(theta, np.eye(M)), stiffness=(theta, tridiagonal(M)), dirichlet=([0], pushed)
    )
    cells, place = np.arange(M - 1)[:, None] + [0, 1], np.linspace(0, 1, M - 1)
    pairs = np.repeat(cells, 2, axis=1).ravel(), np.tile(cells, 2).ravel()
    local = [sp.csr_array((local_rates(mu, place).T.ravel(), pairs)) for mu in PARAMS]
    entries = wdeim.matrix_deim(
        [sp.diags_array(rate(mu, np.arange(M), 0)) for mu in PARAMS], rate, rank=2
    )
    sampled = wdeim.Model(
        mass=entries,
        linear=wdeim.matrix_deim(local, local_rates, rank=2, cells=cells, coefficients=[place]),
        nonlinear=wdeim.Elements(spring, cells - 1, coefficients=[1 + place]),
    )
    rule = wdeim.ecsw(sampled, problem.states, data)
    return surrogates() | {
        "sampled_rom": wdeim.reduce(sampled, problem.states, rule),
        "quadrature": rule,
        "entries": entries,
        "least_squares_rom": wdeim.reduce(
            wdeim.Model(linear=-np.eye(M), nonlinear=coupled_stencil()),
            problem.states,
            wdeim.deim(np.hstack([problem.states.modes, data]), points=14, include=[0]),
            projection="lspg",
        ),
        "boundary_rom": wdeim.reduce(boundary, problem.states, wdeim.deim(data, include=[0])),
        "algebraic_rom": wdeim.reduce(algebraic, wdeim.Basis(np.eye(4))),
        "second_order_rom": wdeim.reduce(second_order, problem.states),
        "basis": wdeim.pod(data * (1 + 1j), np.arange(1.0, M + 1), rank=4).truncate(3),
        "single_basis": wdeim.Basis(data.astype(np.float32)),
        "operator_basis": wdeim.pod(data, wdeim.Weight.from_operator(doubled, M)),
        "dense_factor_basis": wdeim.pod(data, wdeim.Weight.from_factor(lower)),
        "sparse_factor_basis": wdeim.pod(data, wdeim.Weight.from_factor(tridiagonal(M))),
        "interpolant": interp,
        "generalized": wdeim.deim(
            wdeim.pod(data, definite(rng, M, 9)), variant="generalized", points=8, threshold=0.05
        ),
        "geim": wdeim.geim(problem.states, gaussian(rng, 9, M)),
        "pbdw": wdeim.pbdw(problem.states, gaussian(rng, 6, M), regularization=0.1),
        "stream": wdeim.IncrementalPOD(tridiagonal(M), rtol=0.1).update(data),
        "land": wdeim.deim(wdeim.pod(masked, fields={"u": 10, "p": M - 10}, rank=[2, 3])),
        "land_stream": wdeim.IncrementalPOD(np.arange(M) > 2, rtol=0.1).update(masked),
        "weight": wdeim.Weight(tridiagonal(M)),
        "rom": problem.rom.with_closure(closure, {"gain": 0.1, "layers": [gaussian(rng, 4, 4)]}),
        "stencil_rom": wdeim.reduce(
            wdeim.Model(nonlinear=coupled_stencil()), problem.states, wdeim.deim(data, include=[0])
        ),
        "protocol_rom": wdeim.reduce(wdeim.Model(nonlinear=Upwind()), problem.states, interp),
    }


def results(obj):
    if isinstance(obj, wdeim.ReducedModel):
        run = obj.solve(np.full(4, 0.1), [0, 0.1, 0.3], PARAMS[0], method="sdirk2")
        parts = [run.states, run.outputs]
    elif isinstance(obj, wdeim.IncrementalPOD):
        batch = FIELDS if obj.basis().absent is None else np.where(LAND, np.nan, FIELDS)
        parts = [obj.update(batch).basis().project(FIELDS), obj.count]
    elif isinstance(obj, wdeim.Surrogate):
        params = {"k": 0.6} if "steady" in str(obj) else [0.6, 0.5]
        parts = [obj.predict(params), obj.solve(params).error_estimate, obj.error, obj.solves]
    elif isinstance(obj, wdeim.Quadrature):
        parts = [obj.indices, obj.weights, obj.error, obj.size]
    elif isinstance(obj, wdeim.MatrixInterpolant):
        parts = [obj(PARAMS[0]) @ FIELDS, obj.positions]
    elif isinstance(obj, wdeim.Weight):
        parts = [obj @ FIELDS]
    elif isinstance(obj, wdeim.Basis):
        parts = [obj.project(FIELDS), obj.singular_values, obj.right_vectors, obj.discarded_energy]
    else:
        parts = [obj.project(FIELDS), obj.indices, obj.error_constant()]
        parts += [list(obj.basis.field_ranks.values())] if obj.basis.field_ranks else []
        parts += [obj.error_bound()] if isinstance(obj, wdeim.Interpolant) else []
    flat = np.concatenate([np.ravel(part) for part in parts if part is not None])
    return np.nan_to_num(flat, nan=-9.0)


VERSION_1 = Path(__file__).parents[1] / "fixtures" / "v1"
VERSION_2 = VERSION_1.with_name("v2")
VERSION_3 = VERSION_1.with_name("v3")
