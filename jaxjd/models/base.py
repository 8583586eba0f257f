"""What a model provides, and what it gets for free."""

import abc
import functools
from collections.abc import Callable
from typing import ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxjd._core.domains import Positive
from jaxjd._core.promotion import standard_promotion
from jaxjd._core.pytree import depth, forget_inherited, is_own_class, namespace
from jaxjd._core.records import Record, declarations, parameter
from jaxjd._core.types import Floats, Numbers, Numeric, Tree
from jaxjd._numerics import complex_math as cx
from jaxjd._numerics.fusion import materialize
from jaxjd.models import martingale, moments
from jaxjd.models.steps import Move, State, Tick, Variance
from jaxjd.models.summary import SmileSummary

Strip = tuple[Floats, Floats]
FINITE_FORWARD = "so that the forward is finite"

# A subclass that redefines any of the first has a new law, and its parent's second are void.
_LAW = ("exponent", "log_mgf", "jump_log_mgf", "brownian_exponent")
_FACTS = (
    "regular",
    "levy_density",
    "ripple",
    "envelope",
    "transition",
    "between",
    "step",
    "sample",
    "pathwise",
    "is_brownian",
    "variance_pieces",
    "variation_log_mgf",
    "independent_increments",
    "variance_powers",
    "around",
    "has_exact_steps",
)


def compiled(
    method: Callable[[Tree, Array, Array], Array],
) -> Callable[[Tree, Numeric, Numeric], Array]:
    """Lets a method of a complex `s` and a maturity take any numbers, and compiles it."""
    jitted = jax.jit(standard_promotion(method))

    @functools.wraps(method)
    def convert(self: Tree, s: Numeric, maturity: Numeric) -> Array:
        return jitted(self, cx.as_complex(s), jnp.asarray(maturity, dtype=float))

    return convert


class Model(Record):
    """The law of X = log(S_T / F_T). A subclass gives its parameters, `log_mgf` and `strip`.

    It may also give its `transition` between two times, for contracts with dates.

    Example:
        >>> class Lognormal(jd.Model):
        ...     total_variance: float = jd.parameter(jd.Positive)
        ...     def log_mgf(self, s, maturity):
        ...         return self.total_variance * s * (s - 1) / 2
        ...     def strip(self, maturity):
        ...         return -jnp.inf, jnp.inf
        >>> print(Lognormal(0.04).characteristic_function(0.0, 1.0).real)
        1.0
    """

    _is_base = True  # A user's new law falls back on the nearest class that says this.

    regular: ClassVar[bool] = False
    """True promises that `log_mgf` is analytic off the real axis, and that its real part swings
    only by `ripple`. Other models are probed more densely and priced on two contours."""

    pathwise: ClassVar[tuple[str, ...]] = ()
    """The parameters in which its sampled paths are smooth, with "time" for a step's length. If it
    names them all, Monte Carlo differentiates along the paths. A count of jumps, a rejection or a
    switch of scheme moves by steps, which autodiff cannot see."""
    is_brownian: ClassVar[bool] = False
    independent_increments: ClassVar[bool] = False
    """True promises that returns over separate times are independent. The return between two times
    then has the difference of their `log_mgf`, and contracts on dates have a default method."""
    has_transform: ClassVar[bool] = True
    """False where the law of X depends on the spot."""
    precision: ClassVar[float | None] = None
    """Where `log_mgf` comes from a solver, the tolerance that prices can meet."""
    variance_powers: ClassVar[dict[str, float]] = {}
    """The power of a factor by which each parameter grows, when that factor multiplies log M."""
    never_fitted: ClassVar[tuple[str, ...]] = ()
    changes_with_time: ClassVar[bool] = False
    """Whether its parameters do."""
    has_exact_steps: ClassVar[bool] = False
    """Whether its `step` is exact over any stretch, even one in which they change."""

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        own = cls.__dict__
        for name in {"exponent", "strip", "levy_density"} & own.keys():
            setattr(cls, name, standard_promotion(own[name]))
        if not is_own_class(cls):
            base = next(parent for parent in cls.__mro__ if "_is_base" in parent.__dict__)
            forget_inherited(cls, base, _LAW, _FACTS)
            forget_inherited(cls, base, ["transition"], ["between"])
            forget_inherited(cls, base, ["sample"], ["step", "pathwise"])

    # What a subclass must give.

    @abc.abstractmethod
    def log_mgf(self, s: Numeric, maturity: Numeric) -> Array:
        """log E[exp(sX)] for complex s, continued analytically off the strip."""

    @abc.abstractmethod
    def strip(self, maturity: Numeric) -> Strip:
        """The ends of the interval of real s in which E[exp(sX)] is finite."""

    # What a user may ask of any model.

    @standard_promotion
    def characteristic_function(self, u: Numeric, maturity: Numeric) -> Array:
        """E[exp(iuX)]."""
        return cx.exp(self.log_mgf(1j * cx.as_complex(u), maturity))

    @standard_promotion
    def cumulants(self, maturity: Numeric) -> Array:
        """The first four cumulants of X, along the first axis."""
        return moments.cumulants(self, jnp.asarray(maturity, dtype=float))

    def levy_density(self, x: Numeric) -> Array:
        """The rate per year of log jumps of size x."""
        raise TypeError(f"{type(self).__name__} defines no levy_density")

    def aged(self, years: Floats) -> Self:
        """The model `years` later, in the same state."""
        later = {
            name: jax.tree.map(
                lambda x: x.aged(years) if isinstance(x, Model) else x,
                value,
                is_leaf=lambda x: isinstance(x, Model),
            )
            for name, value in vars(self).items()
        }
        return self.unchecked_replace(**later)

    def scaled(self, factor: Floats) -> "Model":
        """The model with `factor` times the variance. An array of factors gives a scenario axis."""
        if not self.variance_powers:
            return Scaled(self, factor)
        fields = {name: getattr(self, name) for name in self.variance_powers}
        xp = namespace((factor, fields))
        return self.unchecked_replace(
            **{
                name: xp.asarray(factor)[(..., *[None] * x.ndim)] ** self.variance_powers[name] * x
                for name, x in fields.items()
            }
        )

    # What a subclass may add: for contracts with dates, for paths, for fits, and for safer contours.

    def initial_state(self) -> State:
        """What it remembers today besides the price. Its `transition` is affine in these."""
        return ()

    def transition(self, s: Array, w: State, start: Array, end: Array) -> tuple[Array, State]:
        """A and B in E[exp(s (X_end - X_start) + w · V_end) | V_start] = exp(A + B · V_start)."""
        if not self.independent_increments:
            raise NotImplementedError
        before = self.log_mgf(s, jnp.where(start > 0, start, end))  # It need not be defined at 0.
        return self.log_mgf(s, end) - jnp.where(start > 0, before, 0), ()

    def between(self, s: Array) -> Callable[[Array, Array], Array]:
        """A in that, for independent increments. What no time changes is worked out once."""
        if not self.is_levy:
            return lambda start, end: self.transition(s, (), start, end)[0]
        exponent = materialize(self.log_mgf(s, 1.0))
        return lambda start, end: cx.scale(exponent, end - start)

    def transition_is_finite(self, s: Array, w: State, start: Array, end: Array) -> Array:
        """Whether that expectation exists, for real s and w."""
        return self.has_moment(s, end if self.independent_increments else end - start)

    def step(self, state: State, key: Array, tick: Tick) -> tuple[State, Move]:
        """Moves every path one step on. With it, a model has `simulate` and `MonteCarlo`.

        Args:
            state: An array for each entry of `initial_state()`, with a value for each path.
            key: A JAX random key for this step alone. Split it for each kind of draw.
            tick: When the step starts, how long it is, and how many paths there are. Take the
                price's own noise from `tick.normal`, which is spread evenly over the paths, and
                counts of jumps from `tick.jumps`, whose `log_weight` goes into the move.

        Returns:
            The state at the step's end, in the same shapes, and the `Move` of X.
        """
        raise NotImplementedError

    def pace(self) -> Floats:
        """About how many times a year its state changes much. Default steps are shorter than that."""
        return 32.0 if self.initial_state() else 0.0

    def variances(self, state: State) -> State:
        """The few variances in a sampled state, on which a decision may depend."""
        return state

    @classmethod
    def starts(cls, level: SmileSummary) -> list[Self]:
        """Models to begin a fit from. By default, each parameter's typical value."""
        if shapeless := [name for name, x in declarations(cls).items() if x.tree or x.vector]:
            raise TypeError(
                f"The class {cls.__name__} does not know the shape of {', '.join(shapeless)}."
                f" Pass an instance to start from, {cls.__name__}(...), in place of the class"
            )
        return [cls(**{name: spec.start for name, spec in declarations(cls).items()})]

    def has_moment(self, s: Array, maturity: Array) -> Array:
        """Whether each real s is inside the strip."""
        lower, upper = self.strip(maturity)
        return (s > lower) & (s < upper)

    def ripple(self, s: Array, maturity: Array) -> tuple[Floats, Floats]:
        """The summand of `log_mgf` that oscillates along a vertical line, and its modulus."""
        return 0.0, 0.0

    # What only engines ask. First come the facts by which `engines/table.py` chooses one.

    @property
    def is_levy(self) -> bool:
        """Whether increments are independent and identically distributed."""
        return False

    @property
    def keeps_law(self) -> bool:
        """Whether its law is that of the package's class that it derives from."""
        return is_own_class(type(self).__mro__[depth(type(self), *_LAW)])

    @property
    def has_independent_increments(self) -> bool:
        """Whether it promises them, or has a `transition` that needs no state."""
        return self.is_levy or (self.has_transition and not self.initial_state())

    @property
    def has_transition(self) -> bool:
        return self.independent_increments or type(self).transition is not Model.transition

    @property
    def has_sampler(self) -> bool:
        return type(self).step is not Model.step

    @property
    def has_smooth_paths(self) -> bool:
        """Whether autodiff through its `step` is right in every parameter, and in time."""
        sampler = type(self).__mro__[depth(type(self), "step", "sample", "draw_clock")]
        if not is_own_class(sampler):
            return {*declarations(type(self)), "time"} <= {*self.pathwise}
        return all(part.has_smooth_paths for part in self.children() if isinstance(part, Model))

    @property
    def control(self) -> "Model | None":
        """The model whose transform gives Monte Carlo its control variates."""
        return self if self.has_transform else None

    @property
    def has_variance_grid(self) -> bool:
        return type(self).variance_pieces is not Model.variance_pieces

    @property
    def has_variation(self) -> bool:
        return self.is_levy or type(self).variation_log_mgf is not Model.variation_log_mgf

    @property
    def switch_times(self) -> Array:
        """The times at which its parameters change."""
        return jnp.sort(
            jnp.concatenate(
                [
                    jnp.zeros(0),
                    *(part.switch_times for part in self.children() if isinstance(part, Model)),
                ]
            )
        )

    def valid(self) -> Array:
        """Where every rule holds, and a user's law has a mass of 1 and the forward as its mean."""
        if not _has_users_law(self):
            return super().valid()
        return super().valid() & martingale.holds(lax.stop_gradient(self).log_mgf)

    def nan_if_invalid(self) -> Self:
        """The model, or all NaN if it is invalid. NaN ends adaptive loops and marks derivatives."""
        factor = jnp.where(self.valid(), 1.0, jnp.nan)
        return jax.tree.map(lambda value: value * factor, self)

    poisoned = nan_if_invalid  # Its released name.

    def envelope(self, s: Array, maturity: Array) -> Array:
        """`log_mgf` with its real part raised to a bound that does not oscillate."""
        if self.regular:
            term, modulus = self.ripple(s, maturity)
            return self.log_mgf(s, maturity) + (modulus - jnp.real(term))
        stretch = jnp.array([1.0, 1.03, 1.08, 1.15, 0.95, 0.88]).reshape(-1, *[1] * s.ndim)
        nearby = self.log_mgf(s.real + 1j * stretch * s.imag, maturity)
        return lax.complex(nearby.real.max(0), nearby[0].imag)

    def rougher_log_mgf(self, s: Numeric, maturity: Numeric) -> Array:
        """`log_mgf` by a coarser solver, whose difference shows the error."""
        return self.log_mgf(s, maturity)

    def finer_log_mgf(self, s: Numeric, maturity: Numeric) -> Array:
        """`log_mgf` by a finer solver, for where that error is too large."""
        return self.log_mgf(s, maturity)

    def around(self, maturity: np.ndarray) -> Self | None:
        """For each maturity, along a first axis, a model of few numbers with the same law near it.

        A model whose size grows with its switches gives this, so that one program prices it always.
        """
        return None

    def whole_slopes(self, around: Self, slopes: Self, maturity: np.ndarray) -> Self:
        """Slopes in its own numbers, from the `slopes` in those of `around(maturity)`."""
        raise NotImplementedError

    def variance_pieces(self) -> Variance:
        """Its dynamics, if it has one variance of a law that a grid knows."""
        raise NotImplementedError

    def variation_log_mgf(self, z: Array, maturity: Array) -> tuple[Array, Floats]:
        """log E[exp(-z Q)] for the quadratic variation Q and real z ≥ 0, and the error in that."""
        if not self.is_levy:
            raise NotImplementedError
        exponent, error = moments.variation_exponent(self, z, jnp.ones(()))
        return maturity * exponent, maturity * error

    def split_by_smoothness(self) -> tuple[Self, list[Array]]:
        """The model with derivatives only in the `pathwise` parameters, and its other parameters."""
        smooth = {name: getattr(self, name) for name in self.pathwise if name != "time"}
        rough = jax.tree.leaves(self.unchecked_replace(**dict.fromkeys(smooth)))
        return lax.stop_gradient(self).unchecked_replace(**smooth), rough


class Scaled(Model):
    """A model of unknown parameters, with its log M multiplied by a factor."""

    base: Model
    factor: Numbers = parameter(Positive, "Multiplies the variance", typical=1.0)

    @property
    def is_levy(self) -> bool:
        return self.base.is_levy

    @property
    def independent_increments(self) -> bool:  # type: ignore[override]
        return self.base.has_independent_increments

    def log_mgf(self, s: Numeric, maturity: Numeric) -> Array:
        return self.factor * self.base.log_mgf(s, maturity)

    def strip(self, maturity: Numeric) -> Strip:
        return self.base.strip(maturity)


def require_martingale(model: Model) -> None:
    """Raises if a user's law, here or in a part, has the wrong mass or mean."""
    for part in model.children():
        if isinstance(part, Model):
            require_martingale(part)
    if _has_users_law(model):
        martingale.require(type(model).__name__, model.log_mgf)


def _has_users_law(model: Model) -> bool:
    return model.has_transform and not is_own_class(type(model))
