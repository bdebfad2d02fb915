"""The states at which the terms are evaluated, and one POD for each part that is sampled."""

from __future__ import annotations

import functools
from typing import Literal, NamedTuple, TypeAlias

import numpy as np

from ..._backend.arrays import doubled, like, namespace, to_host
from ..._backend.callbacks import as_result
from ..._backend.rows import scale_rows
from ..._backend.types import Array, HostArray
from ..._models.dirichlet import free_rows
from ..._models.elements import Elements, mesh_of
from ..._models.model import Model, parts_of
from ..._models.parts import factor
from ..._pod.basis import Basis
from ..._pod.pod import pod
from ..._progress import announce
from ..._system.parameters import of_member
from ..._weights.weight import form_of
from ..data import TrainingData
from ..spectrum import Spectrum, principal

# The position of a nonlinear term; or the source, or the residual.
Part: TypeAlias = int | Literal["source", "residual"]
_FEWEST, _MOST = 200, 1000
# The singular values that a part keeps, as a share of the tolerance. Stiff terms need many digits.
_DEPTH = 1e-4
# Snapshots count as implicit Euler steps if their residual is this share of explicit Euler's.
_EULER_FIT = 0.02


class SampleStates(NamedTuple):
    """States at which terms are sampled. Each blends the solves `owners` (2, n) at one instant."""

    owners: HostArray
    blend: HostArray
    instants: HostArray

    def of(self, values: HostArray) -> HostArray:
        """From (B, ..., T) to (n, ...)."""
        first, second = (values[i, ..., self.instants % values.shape[-1]] for i in self.owners)
        return first + (self.blend * (second - first).T).T


class Sampler:
    """Computes one POD of each term from all solves, and derives that of any subset from it."""

    def __init__(self, model: Model, data: TrainingData) -> None:
        self.model, self.data, self.full = model, data, parts_of(model)
        self._free = free_rows(self.full.dirichlet, data.size)
        terms = [j for j, term in enumerate(self.full.terms) if term.is_sampled]
        self.parts: list[Part] = [*terms] if self.full.source is None else [*terms, "source"]
        self._of_states, self._of_source = _probes(data, 0), _probes(data, _FEWEST)
        self._whole = functools.cache(self._pod)
        # Fields have m rows, so only the latest are kept.
        self._fields = functools.lru_cache(1)(self._new_fields)

    def spectrum(self, part: Part, used: HostArray) -> Spectrum:
        basis, probes = self._whole(part), self._of_source if part == "source" else self._of_states
        right = to_host(basis.right_vectors)[used[probes.owners].all(axis=0)]
        coordinates = to_host(doubled(right.conj() * to_host(basis.singular_values))).T
        directions = principal(coordinates, _DEPTH * self.data.task.tol, basis)[0]
        return Spectrum(basis, coordinates, directions)

    def states(self, used: HostArray, most: int) -> tuple[Array, Array, HostArray]:
        """Up to `most` fields (m, n), with their parameters (n, d) and times (n,)."""
        chosen = np.flatnonzero(used[self._of_states.owners].all(axis=0))
        chosen = chosen[np.linspace(0, chosen.size - 1, min(most, chosen.size)).astype(int)]
        return self._fields(tuple(chosen.tolist()))

    @functools.cached_property
    def by_implicit_euler(self) -> bool:
        """Whether the snapshots are single implicit Euler steps of the model."""
        data, task, paths = self.data, self.data.task, self.data.place.paths
        if paths.shape[2] <= 2 or self.full.damping is not None:
            return False
        mass, sums = self.full.mass, np.zeros(2)
        mu = of_member(like(data.params[data.norms.argmax()], paths), task.form.names)
        path, instants = paths[int(data.norms.argmax()), ...], task.times.tolist()
        for j in np.unique(np.linspace(1, len(instants) - 2, 6).astype(int)).tolist():
            rate = (path[:, j + 1] - path[:, j]) / (instants[j + 1] - instants[j])
            if mass:
                rate = sum(factor(f, None, mu, rate) * (x @ rate[:, None])[:, 0] for f, x in mass)
            forces = (self.model.rhs(instants[i], path[:, i], mu) for i in (j + 1, j))
            sums += [np.linalg.norm(self._free * to_host(rate - x)) for x in forces]
        return bool(sums[0] < _EULER_FIT * sums[1])

    @functools.cached_property
    def _truncation(self) -> tuple[int, HostArray]:
        """The least rank that a model can have, and the place of each mode by its size."""
        data = self.data
        sizes = np.linalg.norm(data.coordinates / data.norms[:, None, None], axis=(0, 2))
        tails = np.cumsum(np.sort(sizes) ** 2)
        least = max(int(np.sum(tails > data.task.tol**2 * tails[-1])), 1)
        return least, np.argsort(np.argsort(-sizes))

    def _new_fields(self, chosen: tuple[int, ...] | None) -> tuple[Array, Array, HostArray]:
        """The fields, parameters and times at the chosen sample states, or at all."""
        probes = SampleStates(*(x[..., chosen or slice(None)] for x in self._of_states))
        data, coordinates = self.data, probes.of(self.data.coordinates)
        # A reduced model meets truncated states, whose terms can differ much from the snapshots'.
        (least, places), rng = self._truncation, np.random.default_rng(0)
        kept = places < rng.integers(least, data.basis.rank + 1, (len(coordinates), 1))
        fields = data.basis.expand(like((coordinates * kept).T, data.reference))
        mu, times = self._params(probes), data.task.times[probes.instants]
        if data.lifting:
            fields = self.model.impose(fields, data.task.form.given(mu), times=times)
        return fields, mu, times

    def _params(self, probes: SampleStates) -> Array:
        return like(probes.of(self.data.params[..., None]), self.data.reference)

    def _pod(self, part: Part) -> Basis:
        announce(f"POD of {'the ' + part if isinstance(part, str) else 'a nonlinear term'}")
        data, task, weights = self.data, self.data.task, self._weights
        probes = self._of_source if part == "source" else self._of_states
        if part == "residual":
            values = scale_rows(self._fields(None)[0], self._masses)
        elif part == "source":
            mu, source, xp = self._params(probes), self.full.source, namespace(data.reference)
            assert source is not None
            times = enumerate(task.times[probes.instants].tolist())
            each = (source(t, of_member(mu[i, :], task.form.names)) for i, t in times)
            values = xp.stack([as_result(x, mu) for x in each], axis=1)
        else:
            (fields, mu, instants), term = self._fields(None), self.full.terms[part].term
            values = self.model.nonlinear_snapshots(
                fields,
                task.form.given(mu),
                times=instants,
                term=part,
                assembled=not isinstance(term, Elements),
            )
            if isinstance(term, Elements):
                rows = np.append(mesh_of(term).cells, -1)[: values.shape[0]]
                weights = np.append(weights, 0.0)[rows]
        xp, kept = namespace(values), like(1.0 * (weights > 0)[:, None], values)
        # A truncated state can leave the domain of a function. Such values are dropped.
        values = xp.where(xp.isfinite(values), values, 0.0) * kept
        values = values * like(probes.of(data.shares[:, None]), values)
        if not to_host(xp.any(values != 0)):
            values = values + kept
        return pod(values, weights, rank=2 * task.max_points, rtol=_DEPTH * task.tol)

    @functools.cached_property
    def _masses(self) -> HostArray:
        """The size of each row of the mass, or a typical one where that is zero."""
        if not self.full.mass:
            return np.ones(self.data.size)
        drawn = np.random.default_rng(0).uniform(-0.5, 1.5, (self.data.size, 16))
        signs = like(drawn, self.data.reference)
        sizes = np.sum([abs(to_host(x @ signs)).mean(axis=1) for _, x in self.full.mass], axis=0)
        return np.where(sizes > 0, sizes, np.median(sizes[sizes > 0]) if sizes.any() else 1.0)

    @functools.cached_property
    def _weights(self) -> HostArray:
        """A diagonal weight for forces, in which ‖f‖ is about ‖E⁻¹f‖_W for the mass E."""
        scales = form_of(self.data.task.weight, self.data.size).rough_scales(self.data.reference)
        sizes = np.ones(self.data.size) if scales is None else to_host(scales).astype(float)
        sizes = np.maximum(sizes, sizes[sizes > 0].min()) / self._masses
        return self._free * (sizes / sizes.max()) ** 2


def _probes(data: TrainingData, blends: int) -> SampleStates:
    """The snapshots, thinned out where they change slowly; and if they are few, convex
    combinations of pairs."""
    paths = data.coordinates[: data.count]
    (count, _, length), rng = paths.shape, np.random.default_rng(0)
    moves = np.linalg.norm(np.diff(paths, prepend=paths[..., :1]), axis=1)
    shares = moves / np.maximum(moves.sum(axis=1, keepdims=True), 1e-300) + 1 / length
    ends = np.cumsum(shares)
    marks = (np.arange(_MOST) + 0.5) * ends[-1] / _MOST
    chosen = np.arange(ends.size) if ends.size <= _MOST else np.unique(ends.searchsorted(marks))
    owners, instants = np.divmod(chosen, length)
    extra = max(blends, _FEWEST - chosen.size)
    return SampleStates(
        np.hstack([[owners, owners], rng.integers(0, count, (2, extra))]),
        np.append(0 * owners, rng.uniform(size=extra)),
        np.append(instants, rng.choice(instants, extra)),
    )
