"""Projecting the full model for a design, with DEIM, ECSW or LSPG as its hyper-reduction."""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import Literal, TypeAlias

import numpy as np

from ..._backend.arrays import like, to_host
from ..._backend.types import HostArray
from ..._interpolation.deim import deim
from ..._interpolation.interpolant import Interpolant
from ..._pod.basis import Basis, basis_form
from ..._reduction.projection import reduce
from ..._reduction.quadrature import Quadrature, ecsw
from ..._rom.model import ReducedModel
from ..._weights.weight import form_of
from ..design import Design, Variant
from .sampler import Part, Sampler

Projection: TypeAlias = Literal["galerkin", "energy"]
# The first guess at the size of a hyper-reduction, for each state mode.
_SIZES = {"DEIM": 2.0, "ECSW": 5.0, "LSPG": 2.0, "none": 0.0}
# Points for each interpolated mode. Slight oversampling steadies DEIM; LSPG needs more.
_POINTS, _RESIDUAL_POINTS = 1.2, 2.0
_ECSW_SNAPSHOTS = 200
_WORDS = {"DEIM": "DEIM at {} points", "ECSW": "ECSW with {} samples", "none": ""}


class ProjectionMaker:
    """A `Maker`. The sizes of a design count modes or elements: for each sampled term and then the
    source, or with LSPG for the residual."""

    def __init__(self, sampler: Sampler, used: HostArray, basis: Callable[[int], Basis]) -> None:
        self._sampler, self._used, self._basis = sampler, used, basis
        self._data, self._task = sampler.data, sampler.data.task
        self.first_variant = Variant("DEIM" if sampler.parts else "none", "galerkin")
        self.snapshot_method = "implicit_euler" if sampler.by_implicit_euler else None
        self._spectrum = functools.cache(functools.partial(sampler.spectrum, used=used))
        # Interpolants have m rows, so only the latest are kept.
        self._rule = functools.lru_cache(2 * len(sampler.parts) + 1)(self._new_rule)

    def fallbacks(self, best: Variant, converged: bool) -> dict[str, Variant]:
        """From the cheapest to the most robust."""
        parts, task, found = self._sampler.parts, self._task, {}
        if self._mass_is_another_norm:
            found["energy"] = best._replace(option="energy")
        if converged:
            return found
        if set(parts) - {"source"}:
            found["ECSW"] = best._replace(name="ECSW")
        if task.controls.get("method") is None:
            found["LSPG"] = Variant("LSPG", "galerkin")
        if parts and self._data.size <= task.max_points:
            found["none"] = best._replace(name="none")
        return found

    def fixed_method(self, variant: Variant) -> str | None:
        return "sdirk2" if variant.name == "LSPG" else None

    def sizes(self, variant: Variant, rank: int, level: int) -> tuple[int, ...]:
        size = round(_SIZES[variant.name] * (1 + level / 2) * rank) + 4 * (level + 1)
        return (size,) * len(self._parts(variant))

    def limited(self, design: Design, max_points: int) -> tuple[int, ...]:
        sizes = []
        for part, size in zip(self._parts(design.variant), design.sizes, strict=True):
            if not _by_ecsw(design, part):
                most = max(int(max_points / _oversampling(part)), 1)
                size = min(size, self._spectrum(part).rank, most)
            sizes.append(min(size, max_points))
        return tuple(sizes)

    def make(self, design: Design) -> tuple[ReducedModel, tuple[int, ...]]:
        projection: Projection = "energy" if design.variant.option == "energy" else "galerkin"
        rules = {
            part: self._rule(
                part, size, (design.rank, projection) if _by_ecsw(design, part) else ()
            )
            for part, size in zip(self._parts(design.variant), design.sizes, strict=True)
        }
        points = tuple(rule.indices.shape[0] for rule in rules.values())
        source = rules.pop("source", None)
        assert not isinstance(source, Quadrature)
        rom = reduce(
            self._sampler.model,
            self._basis(design.rank),
            rules.pop("residual", None) or list(rules.values()) or None,
            source_interpolant=source,
            projection="lspg" if design.variant.name == "LSPG" else projection,
        )
        return rom, points

    def label(self, variant: Variant) -> str:
        return "no sampling" if variant.name == "none" else variant.name

    def describe(self, design: Design, points: tuple[int, ...]) -> str:
        name, option = design.variant
        words = _WORDS.get(name, "least squares" + " at {} points" * bool(points))
        sampling = words.format(" + ".join(map(str, points)))
        parts = [f"{design.rank} modes", sampling, str(design.stepping)]
        return ", ".join(filter(None, parts + ["energy projection"] * (option == "energy")))

    def _parts(self, variant: Variant) -> list[Part]:
        if variant.name == "LSPG":
            return ["residual"] if self._sampler.full.terms or self._sampler.full.source else []
        return [] if variant.name == "none" else self._sampler.parts

    def _new_rule(
        self, part: Part, size: int, tested_by: tuple[int, Projection] | tuple[()]
    ) -> Interpolant | Quadrature:
        """An interpolant; or ECSW weights, which depend on the rank and the projection."""
        if not tested_by:
            basis = self._spectrum(part).basis(size)
            usable = int(np.count_nonzero(to_host(basis_form(basis).scales(basis.modes))))
            return deim(basis, points=min(round(_oversampling(part) * size), usable))
        fields, mu, times = self._sampler.states(self._used, _ECSW_SNAPSHOTS)
        return ecsw(
            self._sampler.model,
            self._basis(tested_by[0]),
            fields,
            self._task.form.given(mu),
            tol=max(self._task.tol / 1000, 100 * self._data.eps),
            times=times,
            term=int(part),
            max_elements=size,
            projection=tested_by[1],
        )

    @functools.cached_property
    def _mass_is_another_norm(self) -> bool:
        """Whether the mass is not a multiple of the weight, judged by one random vector."""
        mass, data = self._sampler.full.mass, self._data
        if len(mass) != 1:
            return False
        probe = like(np.random.default_rng(0).normal(size=(data.size, 1)), data.basis.modes)
        products = mass[0].matrix @ probe, form_of(self._task.weight, data.size).apply(probe)
        first, second = (x / (np.linalg.norm(x) or 1) for x in map(to_host, products))
        return bool(np.linalg.norm(first - second) > data.eps**0.5)


def _by_ecsw(design: Design, part: Part) -> bool:
    return design.variant.name == "ECSW" and part != "source"


def _oversampling(part: Part) -> float:
    return _RESIDUAL_POINTS if part == "residual" else _POINTS
