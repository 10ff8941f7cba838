"""Draw replicates from the truth. Replicate r is the same however a run is cut into pieces."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np

from jaxtag.engine.batch import Batch, group
from jaxtag.engine.families import Block
from jaxtag.engine.goodness import expected_counts
from jaxtag.engine.problem import Floats, Problem
from jaxtag.engine.sampling import Sampler, samplers
from jaxtag.engine.solver.laplace.modes import moves_with_effects, values_given_effects
from jaxtag.errors import InputError
from jaxtag.inference.coefficients import with_coefficients
from jaxtag.inference.expressions import with_derived
from jaxtag.inference.labels import Address, Known, Row, cells_of, placed_rows
from jaxtag.studies.generate.inverse_cdf import Cell, cells_to_invert, invert
from jaxtag.studies.generate.truth import FitCache, Truth, once, values_of

# Without inversion, replicates come from a random stream in runs of this many, or fewer if huge.
RUN = 1000
RUN_CELLS = 2_000_000
MAX_MEAN = 1e12


@dataclass(frozen=True, eq=False)
class HoldingSampler(Sampler):
    """Keeps the observed counts, and draws the rest given those."""

    held: Floats  # NaN where a count is drawn

    def conditioned(self, given: Sequence[Block]) -> list[Block]:
        parts = np.split(self.held, np.cumsum([block.means[0].size for block in given])[:-1])
        return [
            block.given(part.reshape(1, *block.means.shape[1:]))
            for block, part in zip(given, parts, strict=True)
        ]

    def _once(self, given: Sequence[Block], *rest: Any) -> Floats:  # type: ignore[override]
        drawn = Sampler._once(self.conditioned(given), *rest)
        return np.where(np.isnan(self.held), drawn, self.held)


def _blocks(sampler: Sampler) -> Sequence[Block]:
    given = sampler.distribution
    return sampler.conditioned(given) if isinstance(sampler, HoldingSampler) else given


def _later_stages(sampler: Sampler) -> int:
    """How many times the expected counts depend on the counts before them."""
    blocks = sampler.batch.problems[sampler.batch.problem_of[0]].counts.values()
    return len({0}.union(*(np.ravel(b.stage).tolist() for b in blocks if b.stage is not None))) - 1


def _means(sampler: Sampler) -> Floats:
    batch, held = sampler.batch, getattr(sampler, "held", np.nan)
    means = np.concatenate([block.means.ravel() for block in _blocks(sampler)])
    for _ in range(_later_stages(sampler)):
        so_far = np.where(np.isnan(held), means, held)[None] + 0 * batch.counts
        means = expected_counts(batch.with_counts(so_far, batch.problem_of), sampler.x)[0]
    return np.where(np.isnan(held), means, held) + 0 * batch.counts[0]


def _is_possible(block: Block) -> bool:
    sound = ((block.means >= -1e-9) & (block.means < MAX_MEAN)).all()
    if block.trials is None or not sound:
        return bool(sound)
    return bool((block.means.sum(axis=2) <= block.trials * (1 + 1e-9)).all())


@dataclass(frozen=True, eq=False)
class DataGenerator:
    """A replicate is one row: the cells of every data set, then a NaN for cells that are absent."""

    samplers: Sequence[Sampler]
    columns: Mapping[Address, int]
    held: frozenset[int]  # the columns that are observed, and not drawn
    means: Floats
    known: Known
    dispersion: float
    seed: int
    cells: Sequence[Cell] | None  # if the counts can be drawn by inversion
    #: Where each value that depends on random effects stands among all data sets' quantities.
    random: Known = field(default_factory=Known)

    def _runs(self, start: int, stop: int) -> tuple[range, int, slice]:
        """The runs that hold these replicates, their length, and the replicates within them."""
        length = self.run_length
        first, last = start // length, -(-stop // length)
        return range(first, last), length, slice(start - first * length, stop - first * length)

    def _stream(self, position: int, number: int) -> np.random.Generator:
        return np.random.default_rng([self.seed, position, number])

    @property
    def run_length(self) -> int:
        """How many replicates are drawn at a time."""
        return 1 if self.cells is not None else max(1, min(RUN, RUN_CELLS // len(self.means)))

    def _run(self, number: int, length: int) -> Iterator[Floats]:
        for position, sampler in enumerate(self.samplers):
            yield sampler.draw(length, self._stream(position, number), self.dispersion)
        yield np.full((length, 1), np.nan)

    def own_truths(self, start: int, stop: int) -> Floats:
        """Each replicate's quantities at the effects that `draw` gives it, as `random` has them."""
        (numbers, length, wanted), parts = self._runs(start, stop), []
        for position, sampler in enumerate(self.samplers):
            runs = [sampler.points(length, self._stream(position, number)) for number in numbers]
            each = sampler.batch.take(np.zeros(stop - start, dtype=np.int64))
            parts.append(values_given_effects(each, np.concatenate(runs)[wanted]))
        return np.concatenate(parts, axis=1)

    def draw(self, start: int, stop: int) -> Floats:
        """The replicates from `start` up to `stop`, counted from 0."""
        if self.cells is not None:
            by_cell = np.empty((len(self.means), stop - start))
            by_cell[:] = self.means[:, None]  # right for the cells that are held, empty or absent
            invert(self.cells, self.seed, start, by_cell)
            return by_cell.T
        numbers, length, wanted = self._runs(start, stop)
        counts = np.empty((len(numbers), length, len(self.means)))
        for number, rows in zip(numbers, counts, strict=True):
            np.concatenate(list(self._run(number, length)), axis=1, out=rows)
        own = counts.reshape(-1, len(self.means))[wanted]
        # A view would keep its whole run in memory, for each of a bundle's short pieces.
        return own if own.size == counts.size else own.copy()


def with_usable(problem: Problem, derive: Mapping[str, Any]) -> Problem:
    """The problem with its coefficients, and those of the user's values that it can give."""
    problem = with_coefficients(problem, derive)
    for name, definition in derive.items():
        with suppress(InputError):
            problem = with_derived(problem, {name: definition})
    return problem


def _random_places(ordered: Sequence[Sampler]) -> Known:
    places, offset = Known(), 0
    for sampler in ordered if any(own.batch.layout.effects for own in ordered) else ():
        batch, size = sampler.batch, len(sampler.batch.ranges[0])
        alone = replace(batch, problems=[batch.problems[batch.problem_of[0]]])
        columns = np.where(moves_with_effects(batch), offset + np.arange(size), np.nan)
        places.add(placed_rows(alone), columns[None])
        offset += size
    return places


def _labels(batch: Batch) -> tuple[list[tuple[int, int, Row]], list[list[tuple[int, Address]]]]:
    """Its rows, and each problem's cells. The true values decide neither."""
    return list(placed_rows(batch)), [list(cells_of(batch, at)) for at in range(len(batch))]


def generator_of(
    truth: Truth, derive: Mapping[str, Any], seed: int, fits: FitCache | None = None
) -> DataGenerator:
    known, found, fits = Known(), {}, {} if fits is None else fits
    for batch, positions in group([with_usable(problem, derive) for problem in truth.problems]):
        key = truth.design, batch.layout, positions.tobytes()
        rows, addresses = once(fits, key, partial(_labels, batch))
        known.add(rows, values_of(batch))
        for problem, sampler in enumerate(samplers(batch, batch.field(".start"))):
            found[positions[problem]] = sampler, addresses[problem]

    ordered: list[Sampler] = []
    columns: dict[Address, int] = {}
    held, offset = set(), 0
    for sampler, cells in (found[position] for position in sorted(found)):
        if not all(map(_is_possible, sampler.distribution)):
            raise InputError(
                "The truth is impossible: it gives a chance of return below 0 or above 1, or "
                "expected returns that are not finite. Check its values against one another."
            )
        if any(address in columns for _, address in cells):
            raise InputError(
                "The truth would draw some cells twice, since its fits overlap. Leave `windows` "
                "to the entries of [models]."
            )
        columns |= {address: offset + column for column, address in cells}
        kept = [c for c, at in cells if not at[0] and at[1:3] in truth.design.observed]
        if kept and sampler.batch.layout.effects:
            raise InputError(
                "Random effects in the truth are drawn anew for every year, so they cannot go with "
                "returns that are already observed. Give the truth a value for each year, as with "
                'truth.F = "year", and let later years vary with truth.future_sd.'
            )
        if kept:
            counts = np.full(sampler.batch.counts.shape[1], np.nan)
            counts[kept] = sampler.batch.counts[0, kept]
            sampler = HoldingSampler(sampler.batch, sampler.x, sampler.distribution, counts)
            held |= {offset + column for column in kept}
        ordered.append(sampler)
        offset += sampler.batch.counts.shape[1]
    if len(held) == len(columns):
        raise InputError(
            "The design leaves nothing to draw: it needs tags or years that are not observed. "
            "To continue a programme, set design.first_year to its first new year."
        )
    means = np.concatenate([*map(_means, ordered), [np.nan]])
    means[means < 0] = 0.0
    is_plain = truth.dispersion == 1 and not any(map(_later_stages, ordered))
    is_plain &= not any(problem.has_effects for problem in truth.problems)
    inverted = cells_to_invert([b for s in ordered for b in _blocks(s)]) if is_plain else None
    return DataGenerator(
        ordered,
        columns,
        frozenset(held),
        means,
        known,
        truth.dispersion,
        seed,
        inverted,
        _random_places(ordered),
    )
