import gc
import types

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from jax.experimental import sparse
from oracles import assert_close, tridiagonal

import wdeim.jax
from wdeim._examples.stencils import PROBLEMS

M = 48
RNG = np.random.default_rng(0)
COEFFICIENTS, SHUFFLE, TARGETS = RNG.normal(size=M), RNG.permutation(M), RNG.integers(0, M, M)
SMALL = RNG.normal(size=(4, 4))


@jax.custom_jvp
def steeper(x, scale):
    return jnp.sin(x) * scale


steeper.defjvp(lambda p, t: (steeper(*p), 3 * jnp.roll(p[0], 2) * t[0] + 5 * t[1]))


@jax.custom_vjp
def doubled(x, scale):
    return x**2 * scale


doubled.defvjp(lambda x, s: (doubled(x, s), x), lambda x, g: (2 * g * jnp.cos(x), jnp.sum(7 * g)))


@jax.custom_vjp
def clipped(x):
    return x


clipped.defvjp(lambda x: (x, None), lambda _, g: (jnp.clip(g, -0.1, 0.1),))


def conv(x):
    kernel = SMALL.reshape(4, 1, 2, 2)
    image = x.reshape(1, 2, 6, 4)
    result = jax.lax.conv_general_dilated(
        image, kernel, (2, 1), [(1, 1), (0, -1)], (1, 2), (2, 1), feature_group_count=2
    )
    return result.ravel()[:M]


OPERATIONS = {
    "elementwise": lambda x, mu: jnp.tanh(x) * mu[0] + jnp.exp(-(x**2)) / (2 + mu[1] ** 2),
    "where": lambda x, mu: jnp.where(x > mu[0], jnp.roll(x, 3), x**2),
    "mask": lambda x, mu: jnp.where(np.arange(M) % 3 == 0, x[::-1], 1.5 * x),
    "coefficients": lambda x, mu: x * COEFFICIENTS + jnp.linspace(0, 1, M),
    "broadcast": lambda x, mu: (x.reshape(12, 4) * x[:4] + x[:12, None]).ravel(),
    "transpose": lambda x, mu: x.reshape(2, 6, 4).transpose(2, 0, 1).ravel(),
    "fortran": lambda x, mu: x.reshape((6, 8), order="F").ravel(),
    "slices": lambda x, mu: jnp.concatenate([x[1::2], x[-2::-2] * mu[1]]),
    "roll": lambda x, mu: jnp.roll(x.reshape(6, 8), (1, -2), (0, 1)).ravel() - x,
    "pad": lambda x, mu: (
        jnp.pad(x[3:], (1, 2), constant_values=mu[0]) + jnp.pad(x[2:], 1, "reflect")
    ),
    "stack": lambda x, mu: jnp.stack(jnp.split(x, 3)[::-1], axis=1).ravel(),
    "unstack": lambda x, mu: jnp.hstack([*x.reshape(2, -1)][::-1]),
    "tile": lambda x, mu: jnp.tile(x[:24], 2) + jnp.repeat(x[24:], 2),
    "diff": lambda x, mu: jnp.diff(x, n=2, prepend=0.0, append=x[:1]),
    "gather": lambda x, mu: x[SHUFFLE] * x.reshape(12, 4)[TARGETS % 12, TARGETS % 4],
    "gather out of range": lambda x, mu: x.at[TARGETS + 9].get(mode="fill", fill_value=2.0),
    "set": lambda x, mu: x.at[SHUFFLE[:9]].set(x[:9] ** 2).at[0].set(mu[1]).at[5:9].set(1.0),
    "add": lambda x, mu: x.at[TARGETS].add(jnp.sin(x)).reshape(6, 8).at[1:3, 2].add(x[:2]).ravel(),
    "maximum": lambda x, mu: x.at[TARGETS].max(jnp.sin(x) + COEFFICIENTS),
    "segment_sum": lambda x, mu: jax.ops.segment_sum(
        x.reshape(24, 2), TARGETS[:24] - 9, 24
    ).ravel(),
    "dynamic": lambda x, mu: jax.lax.dynamic_update_slice(
        x, jax.lax.dynamic_slice(x, (7,), (5,)), (20,)
    ),
    "contraction": lambda x, mu: (x.reshape(12, 4) @ SMALL).ravel(),
    "einsum": lambda x, mu: jnp.einsum("eij,ekj->eki", *[x.reshape(12, 2, 2)] * 2).ravel(),
    "reduction": lambda x, mu: x * jnp.repeat(x.reshape(12, 4).sum(1) + x.reshape(4, 12).max(0), 4),
    "cumsum": lambda x, mu: jnp.cumsum(x.reshape(12, 4), axis=1).ravel(),
    "convolve": lambda x, mu: jnp.convolve(x, jnp.array([1.0, -2.0, mu[0]]), mode="same"),
    "grouped convolution": lambda x, mu: conv(x),
    "jit": lambda x, mu: jax.jit(lambda y: jax.checkpoint(jnp.cos)(y) * COEFFICIENTS)(x),
    "vmap": lambda x, mu: jax.vmap(lambda r: r.at[np.array([1, 1])].add(r[2:] * mu))(
        x.reshape(12, 4)
    ).ravel(),
    "activations": lambda x, mu: jax.nn.relu(x + 0.1) + jax.nn.softplus(x),
    "custom_jvp": lambda x, mu: steeper(x, mu[0]),
    "custom_vjp": lambda x, mu: doubled(x, mu[1]),
    "stop_gradient": lambda x, mu: x * jax.lax.stop_gradient(x[::-1]),
    "parameters": lambda x, mu: (
        x * jnp.linalg.solve(jnp.eye(2) + jnp.outer(mu, mu), jnp.sort(mu))[0]
    ),
}


KNOTS, BAND = (
    np.linspace(-1, 1, 200),
    tridiagonal(M).toarray() * COEFFICIENTS * (TARGETS > 5)[:, None],
)
SPARSE = sparse.BCOO.fromdense(BAND + np.eye(M)[SHUFFLE], nse=250)


def local_matrices(x):
    return x.reshape(12, 2, 2) @ x.reshape(12, 2, 2).mT + np.diag([1.0, 2.0])


def rebuilt_from_eigenvalues(x, mu):
    values, vectors = jnp.linalg.eigh(local_matrices(x))
    return ((vectors * jnp.log(values)[:, None]) @ vectors.mT).ravel()


def swept(x, mu):
    def step(carry, row):
        return jnp.sin(carry) * mu[0] + row, carry * row

    last, rows = jax.lax.scan(step, x[:12], x.reshape(4, 12), reverse=True)
    return (rows + last).ravel()


def branched(x, level):
    return jax.lax.cond(level > 0, lambda y: jnp.sqrt(level) * y, jnp.flip, x)


LOCAL = {
    "interp": lambda x, mu: jnp.interp(x, KNOTS, np.sin(9 * KNOTS), left=2.0),
    "interp of parameters": lambda x, mu: (
        jnp.interp(x, np.array([-0.2, 0.1]), mu) * jnp.interp(mu[0] + x[3], KNOTS, KNOTS**2)
    ),
    "table": lambda x, mu: (
        x
        * jnp.asarray(SMALL)
        .at[(9 * x[:24]).astype(int), 1:3]
        .get(mode="fill", fill_value=3.0)
        .ravel()
    ),
    "solve": lambda x, mu: jnp.linalg.solve(x.reshape(12, 2, 2), x[::-2].reshape(12, 2, 1)).repeat(
        2
    ),
    "one matrix": lambda x, mu: (
        jnp.linalg.solve(SMALL, x.reshape(4, 12)).ravel()
        + jax.lax.linalg.triangular_solve(SMALL * mu[0], x.reshape(12, 4)).ravel()
    ),
    "inv": lambda x, mu: jnp.linalg.inv(x.reshape(3, 4, 4) + mu[0] * SMALL).ravel(),
    "det": lambda x, mu: x * jnp.linalg.det(x.reshape(3, 4, 4)).repeat(16),
    "cholesky": lambda x, mu: jnp.linalg.cholesky(local_matrices(x)).ravel(),
    "eigh": rebuilt_from_eigenvalues,
    "svd": lambda x, mu: jnp.linalg.svd(x.reshape(2, 6, 2, 2), compute_uv=False).repeat(2),
    "scan": swept,
    "fori_loop": lambda x, mu: jax.lax.fori_loop(
        0, 4, lambda i, y: y.at[i].add(1.0) - mu[0] * jnp.roll(y, 1) ** 2, x
    ),
    "map": lambda x, mu: jax.lax.map(lambda r: r * r[::-1] + mu[1], x.reshape(12, 4)).ravel(),
    "polyval": lambda x, mu: jnp.polyval(SMALL[0], x) + jnp.polyval(mu, COEFFICIENTS),
    "signs": lambda x, mu: jnp.copysign(jnp.sinc(x), x[::-1]),
    "root": lambda x, mu: jax.lax.custom_root(
        lambda y: jnp.sinh(y) - mu[0] * x,
        x,
        lambda f, y: jax.lax.stop_gradient(jnp.arcsinh(-f(0 * y))),
        lambda g, y: y / g(jnp.ones(M)),
    ),
    "bcoo": lambda x, mu: SPARSE @ x**2 + x @ SPARSE + (mu[0] * SPARSE).T @ x,
    "bcsr": lambda x, mu: (
        sparse.BCSR.from_scipy_sparse(tridiagonal(24)) @ x.reshape(24, 2)
    ).ravel(),
    "band": lambda x, mu: BAND @ x**2 + x @ BAND,
    "cond": lambda x, mu: branched(x, mu[0] + x[9]) + branched(x, -mu[0] - x[9]),
    "choice": lambda x, mu: x.reshape(12, 4)[np.arange(12), x.reshape(4, 12).argmin(0)].repeat(4),
    "switch": lambda x, mu: jax.lax.switch(1, [jnp.sin, lambda y: y[SHUFFLE] * mu[0]], x),
    "sort": lambda x, mu: (
        jnp.sort(x.reshape(4, 12), axis=0) * jnp.median(x.reshape(12, 4), 1)
    ).ravel(),
    "argsort": lambda x, mu: jnp.take_along_axis(
        x.reshape(12, 4), jnp.argsort(x[::-1].reshape(12, 4)), 1
    ).ravel(),
    "top_k": lambda x, mu: jax.lax.top_k(x.reshape(12, 4), 2)[0].repeat(2),
}


def assert_restricts(f, rows, size=M, seed=1):
    # The example is zero, where probing would find nothing.
    inputs, g = wdeim.jax.restrict(f, rows, jnp.zeros(size), jnp.zeros(2))
    rng = np.random.default_rng(seed)
    x, mu, weights = (jnp.asarray(0.3 * rng.normal(size=n)) for n in (size, 2, len(rows)))

    def value_and_gradients(function):
        values, pull_back = jax.vjp(function, x, mu)
        return values, *pull_back(weights)

    expected, found = jax.jit(
        lambda: [
            value_and_gradients(lambda x, mu: f(x, mu)[np.array(rows)]),
            value_and_gradients(lambda x, mu: g(x[inputs], mu)),
        ]
    )()
    for mine, full in zip(found, expected, strict=True):
        np.testing.assert_allclose(mine, full, rtol=1e-11, atol=1e-13, equal_nan=False)
    return inputs, g


@pytest.mark.parametrize("name", OPERATIONS)
def test_each_operation(name):
    assert_restricts(OPERATIONS[name], [47, 0, 6, 21, 6, 10])


@pytest.mark.parametrize("name", LOCAL)
def test_each_local_operation(name):
    inputs, _ = assert_restricts(LOCAL[name], [47, 46, 6, 6])
    assert inputs.size <= (32 if name in ("inv", "det") else 22)


def test_bits_are_not_regrouped():
    def f(x):
        return jax.lax.bitcast_convert_type(x, jnp.int32).sum(axis=1) * x

    with pytest.raises(ValueError, match="different widths"):
        wdeim.jax.restrict(f, [0], jnp.zeros(M))


def test_a_long_map_is_not_unrolled():
    def f(x):
        return jax.lax.map(lambda pair: pair[0] * pair[1], (x, jnp.roll(x, 1)))

    inputs, g = wdeim.jax.restrict(f, [7], jnp.zeros(100_000))
    assert inputs.tolist() == [6, 7] and g(jnp.array([2.0, 3.0])).tolist() == [6]


@settings(max_examples=25)
@given(
    names=st.lists(st.sampled_from(sorted(OPERATIONS)), min_size=2, max_size=4),
    rows=st.lists(st.integers(0, M - 1), min_size=1, max_size=5),
    seed=st.integers(0, 99),
)
def test_random_programs(names, rows, seed):
    def f(x, mu):
        for i, name in enumerate(names):
            x = OPERATIONS[name](x, mu) + (x if seed >> i & 1 else 0)
        return x

    assert_restricts(f, rows, seed=seed)


def test_a_nonlinear_custom_vjp():
    assert_restricts(lambda x, mu: 9 * clipped(jnp.roll(x, 1) * mu[0]) * x, [3, 4, 20])


def test_second_derivatives_pass_through_custom_rules():
    f, x = OPERATIONS["activations"], jnp.asarray(COEFFICIENTS)
    inputs, g = wdeim.jax.restrict(f, [3], x, None)
    expected = jax.hessian(lambda x: f(x, None)[3])(x)[3, 3]
    assert jax.hessian(lambda x: g(x, None)[0])(x[inputs])[0, 0] == pytest.approx(expected)


def test_inputs_are_exactly_what_is_needed():
    def f(x, mu):
        return jnp.where(x > 100, jnp.roll(x, 5), x * jnp.roll(x, -1)).at[0].set(0.0)

    inputs, g = assert_restricts(f, [0, 10])
    assert inputs.tolist() == [5, 10, 11]
    assert g(jnp.array([7.0, 200.0, 1.0]), jnp.zeros(2)).tolist() == [0, 7]
    assert wdeim.jax.restrict(f, [0], jnp.zeros(M), None)[0].size == 0


@pytest.mark.parametrize("name", PROBLEMS)
def test_pde_right_hand_sides(name):
    problem = PROBLEMS[name][0](12)
    size = problem.start.size
    inputs, g = assert_restricts(problem.f, [0, size // 2, size - 1], size)
    assert inputs.size <= 30
    x, mu = 0.1 * RNG.normal(size=(3, size)), RNG.uniform(size=(3, 2))
    expected = jax.jit(jax.vmap(problem.f))(x, mu)[:, [0, size // 2, size - 1]]
    assert_close(jax.jit(jax.vmap(g))(x[:, inputs], mu), expected, 1e-12)


def test_nothing_of_the_full_size_is_left():
    coefficients = np.linspace(1, 2, 100_000)

    def f(x, network, c=coefficients):
        hidden = jax.nn.relu(jnp.stack([x, jnp.roll(x, 1)], axis=1) @ network["in"])
        return c * (hidden @ network["out"])

    network, x = (
        {"in": RNG.normal(size=(2, 200)), "out": RNG.normal(size=200)},
        jnp.asarray(coefficients),
    )
    inputs, g = wdeim.jax.restrict(f, [5, 99_999], x, network)
    assert_close(g(x[inputs], network), f(x, network)[np.array([5, 99_999])], 1e-13)
    text = jax.jit(g).lower(x[inputs], network).as_text()
    assert "<100000x" not in text and "<2x" in text
    assert 400 <= largest_array_held_by(g) <= 10_000


def largest_array_held_by(function):
    seen, pending, largest = set(), [function], 0
    while pending:
        item = pending.pop()
        if id(item) in seen or isinstance(item, type | types.ModuleType):
            continue
        seen.add(id(item))
        if isinstance(item, np.ndarray | jax.Array):
            largest = max(largest, item.size, np.size(getattr(item, "base", None)))
        elif isinstance(item, types.FunctionType):
            pending += [item.__closure__, item.__defaults__, item.__dict__]
        else:
            pending += gc.get_referents(item)
    return largest


@pytest.mark.parametrize(
    ("f", "words"),
    [
        (lambda x: jnp.fft.ifft(jnp.fft.fft(x)).real, "'fft' couples all"),
        (lambda x: x - x.mean(), "'reduce_sum' is a global coupling"),
        (lambda x: x * x.reshape(12, 4).sum(1).sum(), "'reduce_sum' is a global coupling"),
        (lambda x: jnp.ones((M, M)) @ x, "'dot_general' is a global coupling"),
        (jnp.cumsum, "'cumsum' is a global coupling"),
        (lambda x: x + jax.ops.segment_sum(x, np.zeros(M, int), 1), "'scatter-add' is a global"),
        (jnp.sort, "'sort' is not supported"),
        (lambda x: x[(x > 0).astype(int)], "'gather' with indices that depend"),
        (lambda x: jax.lax.while_loop(lambda y: y[0] < 1, lambda y: y + 1, x), "'while'"),
    ],
)
def test_what_cannot_be_restricted_is_named(f, words):
    with pytest.raises(ValueError, match=f"{words}.*Stencil"):
        wdeim.jax.restrict(f, [0], jnp.zeros(M))


@jax.jit
def centred(x):
    return x - jnp.mean(x)


def running(x):
    return jax.lax.scan(lambda total, y: (total + y, total), 0.0, x)[1]


@pytest.mark.parametrize(
    ("f", "line", "cause"),
    [
        (lambda x: jax.nn.relu(centred(x)), "return x - jnp.mean(x)", "48 of the 48"),
        (running, "return jax.lax.scan(lambda total", "47 of the 48"),
        (lambda x: jnp.linalg.solve(np.eye(M), x), "jnp.linalg.solve(np.eye(M), x)", "global"),
        (lambda x: x * jnp.median(x), "x * jnp.median(x)", "global"),
        (lambda x: jax.lax.fori_loop(0, 2000, lambda i, y: y / 2, x), "fori_loop(0", "1000 steps"),
    ],
)
def test_a_refusal_shows_the_users_line(f, line, cause):
    with pytest.raises(ValueError) as caught:
        wdeim.jax.restrict(f, [0, M - 1], jnp.zeros(M))
    place, code, reason = str(caught.value).splitlines()
    assert "test_restrict.py" in place and line in code and cause in reason and "'" not in reason


def test_misuse():
    with pytest.raises(TypeError, match="jax.numpy"):
        wdeim.jax.restrict(np.sin, [0], jnp.zeros(M))
    with pytest.raises(ValueError, match="ravel"):
        wdeim.jax.restrict(lambda x: x.reshape(6, 8), [0], jnp.zeros(M))
    g = wdeim.jax.restrict(jnp.sin, [0], jnp.zeros(M, "float32"))[1]
    with pytest.raises(ValueError, match=r"x\[inputs\]"):
        g(jnp.zeros(M))
    with pytest.raises(TypeError, match="lose digits"):
        g(jnp.zeros(1, "float64"))
