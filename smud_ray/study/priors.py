"""The `[parameters]` table, and the initial density π_init that it describes."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Annotated, Any, Literal, Self

import numpy as np
from pydantic import ConfigDict, Field, PositiveInt, field_validator, model_validator
from scipy.special import log_ndtr, ndtr, ndtri, ndtri_exp

from smud_ray.arrays import Bools, Floats, Ints
from smud_ray.settings.base import Settings
from smud_ray.study.correlation import Correlated
from smud_ray.study.correlation_settings import FieldCorrelation
from smud_ray.study.distributions import EPSILON, Truncated, frozen

_KINDS = ("uniform", "loguniform", "normal", "lognormal")
_Edge = Annotated[float, Field(allow_inf_nan=True)]
_QUARTILE = float(ndtri(0.75))
# Draws reach this many deviations, and their logarithms must stay below that of the largest float.
_REACH, _LARGEST_LOG = 8, 709


class Parameter(Settings):
    """One estimated line of `[parameters]`. Keys beyond these are a `distribution`'s arguments."""

    model_config = ConfigDict(extra="allow")

    uniform: tuple[float, float] | None = None
    loguniform: tuple[float, float] | None = None
    normal: tuple[float, float] | None = None
    lognormal: tuple[float, float] | None = None
    distribution: str | None = None
    bounds: tuple[_Edge, _Edge] = (-math.inf, math.inf)
    size: PositiveInt | None = None
    drifts: bool | Literal["gradual", "trend"] = True
    varies: bool | Literal["population"] = False
    guess: float | tuple[float, ...] | None = None
    unit: str = ""
    correlation: FieldCorrelation | None = None

    @classmethod
    def _takes_other_keys(cls, table: dict[str, Any]) -> bool:
        return "distribution" in table

    @field_validator("drifts", mode="plain")
    @classmethod
    def _check_drifts(cls, value: Any) -> Any:
        if not isinstance(value, bool) and value not in ("gradual", "trend"):
            raise ValueError('write true, false, "gradual" or "trend".')
        return value

    @field_validator("varies", mode="plain")
    @classmethod
    def _check_varies(cls, value: Any) -> Any:
        if not isinstance(value, bool) and value != "population":
            raise ValueError('write true, false or "population".')
        return value

    @model_validator(mode="after")
    def _check(self) -> Self:
        if sum(getattr(self, kind) is not None for kind in (*_KINDS, "distribution")) != 1:
            raise ValueError(
                f"give exactly one prior of {', '.join(_KINDS)} or distribution, as in "
                "{ uniform = [0.0, 1.0] }. For a constant, write the number alone."
            )
        first, second = self.pair
        if self.kind.endswith("normal") and second <= 0:
            raise ValueError("the prior is empty. Give [mean, deviation] with a deviation above 0.")
        if self.kind.endswith("uniform") and first >= second:
            raise ValueError("the prior is empty. Give [low, high] with low below high.")
        if self.kind == "loguniform" and first <= 0:
            raise ValueError("a loguniform prior is positive. Give a low end above 0.")
        if self.kind == "uniform" and math.isinf(second - first):
            raise ValueError("the prior is too wide to compute with. Narrow it, or change units.")
        if self.kind == "lognormal" and abs(first) + _REACH * second > _LARGEST_LOG:
            raise ValueError(
                "its values would overflow. Give the mean and the deviation of the logarithm."
            )
        if not self.support[0] < self.support[1] or (self.scipy and not self.scipy.mass > 0):
            raise ValueError(
                "the prior is empty inside its bounds. Give bounds = [low, high] that overlap it."
            )
        if self.scipy and not 0 < self.centre_and_spread[1] < math.inf:
            raise ValueError("the prior is too wide or too narrow to compute with. Choose another.")
        self._check_guess()
        return self

    def _check_guess(self) -> None:
        sized = self.size or not self.correlation  # A field's points tell its size later.
        if sized and isinstance(self.guess, tuple) and len(self.guess) != self.size:
            wanted = f"one number, or a list of {self.size}" if self.size else "one number"
            raise ValueError(f"`guess` is a list of {len(self.guess)}. Give {wanted}.")
        low, high = self.support
        for guess in np.atleast_1d(() if self.guess is None else self.guess):
            if not low <= guess <= high or (self.logarithmic and guess <= 0):
                raise ValueError(
                    f"the guess {guess:g} lies outside the prior, which reaches from {low:g} to "
                    f"{high:g}. Give a guess inside it, or widen the prior."
                )

    @cached_property
    def _form(self) -> tuple[str, tuple[float, float], Any]:
        """The kind and its two numbers. Of any other distribution: its support, and itself."""
        if self.distribution is None:
            return next((kind, pair, None) for kind in _KINDS if (pair := getattr(self, kind)))
        given = {"loc": 0.0, "scale": 1.0} | (self.model_extra or {})
        whole = frozen(self.distribution, given)
        low, high = map(float, whole.support())
        match self.distribution, given["loc"]:
            case "norm", loc:
                return "normal", (loc, given["scale"]), None
            case "lognorm", 0:
                return "lognormal", (math.log(given["scale"]), given["s"]), None
            case "uniform", _:
                return "uniform", (low, high), None
            case "loguniform" | "reciprocal", 0:
                return "loguniform", (low, high), None
        return "scipy", (low, high), whole

    @property
    def kind(self) -> str:
        return self._form[0]

    @property
    def pair(self) -> tuple[float, float]:
        return self._form[1]

    @cached_property
    def scipy(self) -> Truncated | None:
        """The prior, unless it is of one of our own four kinds."""
        return Truncated.of(self._form[2], *self.support) if self.kind == "scipy" else None

    @property
    def support(self) -> tuple[float, float]:
        unbounded = {"normal": (-math.inf, math.inf), "lognormal": (0.0, math.inf)}
        low, high = unbounded.get(self.kind, self.pair)
        return max(self.bounds[0], low), min(self.bounds[1], high)

    @property
    def logarithmic(self) -> bool:
        if self.kind == "scipy":
            return (0, math.inf) in (self.pair, self.support)
        return self.kind.startswith("log")

    @cached_property
    def centre_and_spread(self) -> tuple[float, float]:
        if self.kind.endswith("normal"):
            return self.pair
        if self.scipy:
            points = self.scipy.from_scores(np.array([-_QUARTILE, 0.0, _QUARTILE]))
            with np.errstate(all="ignore"):
                lower, median, upper = (np.log(points) if self.logarithmic else points).tolist()
            return median, (upper - lower) / (2 * _QUARTILE)
        low, high = map(math.log, self.support) if self.logarithmic else self.support
        return (low + high) / 2, (high - low) / math.sqrt(12)


@dataclass(frozen=True)
class Prior:
    """The priors of the p scalar parameters. Every array has the shape (p,).

    A parameter has three coordinates:

    - its *value*, which the model sees;
    - its *standard* coordinate, (value - centre) / spread, taken on the logarithm where
      `logarithmic`. There the prior is N(0, 1) if `gaussian`, else flat with variance 1,
      and is cut to the bounds. A prior in `others` has a shape of its own there, with the median
      0 and the interquartile range of N(0, 1);
    - its *score*, in which every prior is exactly N(0, 1) and has no bounds.

    Attributes:
        gradual: It takes a random walk. For a `trend`, that is a walk of its slope.
        guess: Values at which a search starts, or NaN where the study gives none.
        units: A label for each parameter, or "".
        others: By position, the priors from `scipy.stats` that are of none of our four kinds.
        correlated: The groups whose scores are not independent, or have an earlier run's mean.
            `draw` and the densities leave that out.
        ensemble: The posterior of an earlier run that was linearised by an ensemble. It takes the
            place of `correlated`, and only that solver can read it.

    >>> prior = Prior.of({"rate": Parameter(loguniform=(1.0, 100.0))})
    >>> prior.from_scores(np.zeros((1, 1))).round(9)
    array([[10.]])
    """

    names: tuple[str, ...]
    sizes: tuple[tuple[str, int | None], ...]
    low: Floats
    high: Floats
    centre: Floats
    spread: Floats
    logarithmic: Bools
    gaussian: Bools
    shifts: Bools
    gradual: Bools
    trend: Bools
    guess: Floats
    units: tuple[str, ...]
    others: Mapping[int, Truncated]
    correlated: tuple[Correlated, ...] = ()
    ensemble: object = None

    @classmethod
    def of(cls, parameters: Mapping[str, Parameter]) -> Self:
        flat = {
            name if spec.size is None else f"{name}[{i}]": spec
            for name, spec in parameters.items()
            for i in range(spec.size or 1)
        }
        specs = flat.values()
        low, high = np.array([spec.support for spec in specs], dtype=float).T.copy()
        centre, spread = np.array([spec.centre_and_spread for spec in specs], float).T.copy()
        guesses = [
            np.broadcast_to(np.nan if spec.guess is None else spec.guess, spec.size or 1)
            for spec in parameters.values()
        ]
        return cls(
            names=tuple(flat),
            sizes=tuple((name, spec.size) for name, spec in parameters.items()),
            low=low,
            high=high,
            centre=centre,
            spread=spread,
            logarithmic=np.array([spec.logarithmic for spec in specs]),
            gaussian=np.array([spec.kind.endswith("normal") for spec in specs]),
            shifts=np.array([spec.drifts is not False for spec in specs]),
            gradual=np.array([spec.drifts in ("gradual", "trend") for spec in specs]),
            trend=np.array([spec.drifts == "trend" for spec in specs]),
            guess=np.concatenate(guesses),
            units=tuple(spec.unit for spec in specs),
            others={i: spec.scipy for i, spec in enumerate(specs) if spec.scipy},
        )

    def __len__(self) -> int:
        return len(self.names)

    def __getitem__(self, chosen: Ints) -> Self:
        """The priors of these parameters, which may repeat, each as a scalar."""
        given = {each.name: getattr(self, each.name) for each in fields(self)}
        arrays = {key: part[chosen] for key, part in given.items() if isinstance(part, np.ndarray)}
        names = tuple(self.names[i] for i in chosen)
        return replace(
            self,
            **arrays,
            names=names,
            correlated=(),
            ensemble=None,
            sizes=tuple((name, None) for name in names),
            units=tuple(self.units[i] for i in chosen),
            others={j: self.others[i] for j, i in enumerate(chosen.tolist()) if i in self.others},
        )

    @cached_property
    def lines(self) -> dict[str, Ints]:
        """The positions of each line's parameters."""
        ends = np.cumsum([size or 1 for _, size in self.sizes])
        pairs = zip(self.sizes, ends, strict=True)
        return {name: np.arange(end - (size or 1), end) for (name, size), end in pairs}

    @property
    def score_mean(self) -> Floats:
        mean = np.zeros(len(self))
        for group in self.correlated:
            mean[group.parameters] = group.mean
        return mean

    @cached_property
    def score_root(self) -> Floats:
        """(p, p) `score_mean` + z · root are the scores, for standard normal z."""
        root = np.eye(len(self))
        for group in self.correlated:
            own = group.parameters
            root[np.ix_(own, own)] = group.root.times(np.eye(len(own)))
        return root

    @cached_property
    def cancellable(self) -> Bools:
        """True where π_pred may cancel the prior: its whole group is Gaussian, and not learned."""
        found = self.gaussian.copy()
        for group in self.correlated:
            found[group.parameters] = found[group.parameters].all() and not group.learned
        return found

    def draw(self, count: int, rng: np.random.Generator) -> Floats:
        """Independent values, (count, p)."""
        return self.from_scores(rng.standard_normal((count, len(self))))

    def contains(self, values: Floats) -> Bools:
        """Whether each row of (k, p) lies inside the bounds."""
        return np.asarray(((values >= self.low) & (values <= self.high)).all(axis=-1))

    def log_density(self, values: Floats) -> Floats:
        """log π_init of each row of (k, p), up to a constant; -inf outside the bounds."""
        standard = self.to_standard(np.clip(values, self.low, self.high))
        stretched = self.logarithmic & (self.gaussian | self.flat)
        logs = standard[..., stretched] * self.spread[stretched]
        with np.errstate(invalid="ignore"):
            density = -0.5 * (standard[..., self.gaussian] ** 2).sum(axis=-1) - logs.sum(axis=-1)
            for i, other in self.others.items():
                density = density + other.log_density(values[..., i])
        return np.where(self.contains(values) & np.isfinite(density), density, -np.inf)

    def standard_log_density(self, standard: Floats) -> Floats:
        """Each parameter's normalised log density in its standard coordinate, (..., p).

        It is -inf outside the support.
        """
        low, high, log_scale = self._standard_support
        density = np.where(self.gaussian, -0.5 * np.square(standard), 0.0) - log_scale
        for i, other in self.others.items():
            working = self.centre[i] + self.spread[i] * standard[..., i]
            with np.errstate(all="ignore"):
                if self.logarithmic[i]:
                    own = other.log_density(np.exp(working)) + working
                else:
                    own = other.log_density(working)
            density[..., i] = np.where(np.isfinite(own), own + np.log(self.spread[i]), -np.inf)
        return np.where((standard >= low) & (standard <= high), density, -np.inf)

    @cached_property
    def _standard_support(self) -> tuple[Floats, Floats, Floats]:
        """Its ends, and the logarithm of the integral of exp(-z²/2), or of 1, between them."""
        low, high = self.to_standard(self.low), self.to_standard(self.high)
        log_scale, normal = np.log(high - low), self.gaussian
        _, below, above = _tails(low[normal], high[normal])
        mass = np.maximum(-np.expm1(below - above), EPSILON)
        log_scale[normal] = above + np.log(mass) + 0.5 * math.log(2 * math.pi)
        return low, high, log_scale

    @cached_property
    def flat(self) -> Bools:
        """True where the prior is uniform in the standard coordinate."""
        return ~self.gaussian & ~np.isin(np.arange(len(self)), list(self.others))

    def to_standard(self, values: Floats) -> Floats:
        working = np.array(values, dtype=float)
        with np.errstate(divide="ignore"):
            working[..., self.logarithmic] = np.log(working[..., self.logarithmic])
        return np.asarray((working - self.centre) / self.spread)

    def from_standard(self, standard: Floats) -> Floats:
        """Values, clipped to the bounds."""
        values = self.centre + self.spread * standard
        values[..., self.logarithmic] = np.exp(values[..., self.logarithmic])
        return np.clip(values, self.low, self.high)

    def from_scores(self, scores: Floats) -> Floats:
        values = self.from_standard(self._own_standard(scores))
        for i, other in self.others.items():
            least = max(self.low[i], np.finfo(float).tiny) if self.logarithmic[i] else self.low[i]
            values[..., i] = np.clip(other.from_scores(scores[..., i]), least, self.high[i])
        return values

    def to_scores(self, values: Floats) -> Floats:
        scores = self._own_scores(self.to_standard(np.clip(values, self.low, self.high)))
        for i, other in self.others.items():
            scores[..., i] = other.to_scores(values[..., i])
        return scores

    def standard_of(self, scores: Floats) -> Floats:
        if self.others:
            return self.to_standard(self.from_scores(scores))
        return self._own_standard(scores)

    def scores_of(self, standard: Floats) -> Floats:
        if self.others:
            return self.to_scores(self.from_standard(standard))
        return self._own_scores(np.clip(standard, *self._standard_support[:2]))

    def _own_standard(self, scores: Floats) -> Floats:
        """The standard coordinates under our own four kinds of prior, and 0 under the others."""
        low, high, _ = self._standard_support
        standard = np.array(scores, dtype=float)
        flat, cut = self.flat, self._truncated(low, high)
        standard[..., flat] = low[flat] + (high - low)[flat] * ndtr(scores[..., flat])
        if cut.any():
            sign, below, above = _tails(low[cut], high[cut])
            mirrored = sign * scores[..., cut]
            share = np.logaddexp(below + log_ndtr(-mirrored), above + log_ndtr(mirrored))
            standard[..., cut] = sign * ndtri_exp(np.minimum(share, -1e-300))
        standard[..., list(self.others)] = 0.0
        return standard

    def _own_scores(self, standard: Floats) -> Floats:
        low, high, _ = self._standard_support
        scores, flat, cut = standard.copy(), self.flat, self._truncated(low, high)
        share = (scores[..., flat] - low[flat]) / (high - low)[flat]
        scores[..., flat] = ndtri(np.clip(share, EPSILON, 1 - EPSILON))
        if cut.any():
            sign, below, above = _tails(low[cut], high[cut])
            floor = np.exp(below - above)
            mass = np.maximum(1 - floor, EPSILON)  # Bounds may be closer than Φ can tell apart.
            share = (np.exp(log_ndtr(sign * scores[..., cut]) - above) - floor) / mass
            scores[..., cut] = sign * ndtri(np.clip(share, EPSILON, 1 - EPSILON))
        return scores

    def _truncated(self, low: Floats, high: Floats) -> Bools:
        return self.gaussian & (np.isfinite(low) | np.isfinite(high))


def _tails(low: Floats, high: Floats) -> tuple[Floats, Floats, Floats]:
    """Mirror an interval of N(0, 1) into the left tail, where log Φ keeps its precision."""
    sign = np.where(low > -high, -1.0, 1.0)
    ends = np.sort([sign * low, sign * high], axis=0)
    return sign, log_ndtr(ends[0]), log_ndtr(ends[1])
