"""Batched reduced solves: 4,096 parameters, 20 modes, 30 points, 200 RK4 steps."""

import functools

import numpy as np
import scipy.fft
import scipy.sparse

import wdeim
from wdeim._backend.arrays import to_host

from .harness import Entry

MODES, POINTS = 20, 30
FINAL = "error of the final state against a plain loop"


def reaction(x, mu):
    return mu[0] * (x - x * x * x)


class Setup:
    """u′ = 0.001 u″ + μ(u − u³) on `size` cells, in cosine modes."""

    def __init__(self, bench, size, modes=MODES):
        self.steps, batch = bench.size((200, 4096), (10, 16))
        self.params = np.random.default_rng(0).uniform(0.5, 2, (batch, 1))
        cosines = scipy.fft.idct(np.eye(size, modes * POINTS // MODES), axis=0, norm="ortho")
        self.states, self.interp = wdeim.Basis(cosines[:, :modes]), wdeim.deim(cosines)
        diagonal = np.full(size, -2.0)
        diagonal[[0, -1]] = -1
        bands = [np.ones(size - 1), diagonal, np.ones(size - 1)]
        self.laplacian = size**2 * scipy.sparse.diags_array(bands, offsets=[-1, 0, 1]).tocsr()
        self.linear = 1e-3 * self.laplacian
        self.start = size**0.5 * cosines[:, :4] @ [0.1, 0.3, 0.1, 0.2]
        self.a0 = self.states.coefficients(self.start)
        modes, rows = self.states.modes, self.interp.indices
        lift = modes.T @ cosines @ np.linalg.inv(cosines[rows])
        self.matrices = modes.T @ (self.linear @ modes), lift, modes[rows]
        self.expected = self.loop(self.params[:4])
        self.bench, self.batch = bench, bench.array(self.params)

    def step(self, a, mu, matrices):
        linear, lift, gather = matrices
        h = 1 / self.steps

        def rhs(a):
            return linear @ a + lift @ reaction(gather @ a, mu)

        k1 = rhs(a)
        k2 = rhs(a + h / 2 * k1)
        k3 = rhs(a + h / 2 * k2)
        return a + h / 6 * (k1 + 2 * (k2 + k3) + rhs(a + h * k3))

    def loop(self, params):
        finals = []
        for mu in params:
            a = self.a0
            for _ in range(self.steps):
                a = self.step(a, mu, self.matrices)
            finals.append(a)
        return np.stack(finals)

    def error(self, finals):
        return abs(to_host(finals[:4]) - self.expected).max() / abs(self.expected).max()

    def rom(self, term=None):
        model = wdeim.Model(linear=self.linear, nonlinear=term or wdeim.Pointwise(reaction))
        return wdeim.reduce(model, self.states, self.interp).to(self.bench.backend)

    def finals(self, rom, params):
        return rom.solve(self.a0, [0.0, 1.0], params, substeps=self.steps).states[..., 1]

    def solver(self, term=None):
        return functools.partial(self.finals, self.rom(term))

    def products(self, members, target):
        """The products of so many solves, at the rate of a large GEMM."""
        side = self.bench.size(2000, 50)
        square = self.bench.array(np.random.default_rng(0).normal(size=(side, side)))
        work = members * 4 * self.steps * sum(x.size for x in self.matrices)
        return Entry(
            "its products at the GEMM rate", lambda: square @ square, None, target, work / side**3
        )

    def entry(self, name="wdeim", target=None):
        solve = self.solver()
        return Entry(name, lambda: solve(self.batch), self.error, target)


def solves(bench):
    from .pymor_model import reduced_solver

    setup = Setup(bench, bench.size(10_000, 200))
    batch = len(setup.params)
    pymor = reduced_solver(setup.linear, setup.states.modes, setup.interp, setup.start, setup.steps)
    rivals = [
        Entry("NumPy loop", lambda: setup.loop(setup.params[:16]), setup.error, 30, batch / 16),
        Entry("pyMOR", lambda: pymor(setup.params[:4]), setup.error, 100, batch / 4),
    ]
    if bench.backend == "jax":
        rivals += jax_rivals(bench, setup)
    else:
        fast = setup.rom().compile()
        rivals.append(Entry("wdeim compiled", lambda: setup.finals(fast, setup.batch), setup.error))
    bench.compare("Reduced solves", FINAL, setup.entry(), *rivals)
    larger = Setup(bench, bench.size(1_000_000, 2000))
    bench.compare(
        "Reduced solves, 100 times the unknowns",
        FINAL,
        larger.entry(),
        setup.entry("wdeim, usual size", 0.9),
    )


def jax_rivals(bench, setup):
    import jax

    matrices = [bench.array(x) for x in setup.matrices]

    @jax.jit
    @jax.vmap
    def by_hand(mu):
        return jax.lax.scan(
            lambda a, _: (setup.step(a, mu, matrices), None), setup.a0, length=setup.steps
        )[0]

    return [
        Entry("hand-written vmap + scan", lambda: by_hand(setup.batch), setup.error, 1 / 1.1),
        setup.products(len(setup.params), 0.35),
    ]


def gradient(bench):
    if bench.backend != "jax":
        return
    import jax

    setup = Setup(bench, bench.size(10_000, 200))
    solve = setup.solver()
    slope = jax.jit(jax.grad(lambda params: (solve(params) ** 2).sum()))
    ahead, behind = ((setup.loop(setup.params[:4] + d) ** 2).sum(axis=1) for d in (1e-5, -1e-5))

    def error(found):
        return abs(to_host(found)[:4, 0] * 2e-5 / (ahead - behind) - 1).max()

    ours = Entry("wdeim", lambda: slope(setup.batch), error)
    bench.compare(
        "Gradient of the solves",
        "error against differences",
        ours,
        setup.entry("the solves alone", 0.2),
    )


def restriction(bench):
    if bench.backend != "jax":
        return
    import jax.numpy as jnp

    def full(x, mu):
        return reaction(x, mu) + x * (jnp.roll(x, 1) - jnp.roll(x, -1))

    def by_hand(x, mu):
        return reaction(x[1], mu) + x[1] * (x[0] - x[2])

    def entries(size):
        setup = Setup(bench, size)
        stencil = setup.solver(
            wdeim.Stencil(by_hand, (np.arange(size)[:, None] + [-1, 0, 1]) % size)
        )
        automatic = setup.solver(wdeim.jax.AutoSampled(full, setup.start, [1.0]))
        setup.expected = to_host(stencil(setup.batch))[:4]
        return tuple(
            [lambda solve=solve: solve(setup.batch), setup.error] for solve in (automatic, stencil)
        )

    automatic, stencil = entries(bench.size(1_000_000, 2000))
    bench.compare(
        "Solves with an automatic term, m = 1e6",
        "difference from the stencil's result",
        Entry("wdeim", *automatic),
        Entry("hand-written Stencil", *stencil, 1 / 1.5),
        Entry("automatic, m = 1e4", *entries(bench.size(10_000, 200))[0], 0.9),
    )

    from wdeim._examples.stencils import finite_elements

    problem = finite_elements(bench.size(1000, 10))
    x, mu = jnp.asarray(problem.start), jnp.ones(2)
    rows = np.random.default_rng(0).choice(x.size, POINTS, replace=False)
    expected = problem.f(x, mu)[rows]

    def error(result):
        return abs(result[1](x[result[0]], mu) - expected).max() / abs(expected).max()

    ours = Entry("wdeim", lambda: wdeim.jax.restrict(problem.f, rows, x, mu), error)
    bench.compare(
        "Restricting a finite-element residual, m = 1e6", "error of the sampled rows", ours
    )
