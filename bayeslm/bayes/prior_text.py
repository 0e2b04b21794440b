"""A PyMC distribution in words: the call that makes it, with the numbers that PyMC's classes take."""

from collections.abc import Callable, Sequence

import numpy as np
from numpy.typing import ArrayLike

from bayeslm.type_names.aliases import Tensor
from bayeslm.type_names.arrays import Floats


def _numbers(value: ArrayLike) -> str:
    array = np.asarray(value, float)
    if array.ndim == 0:
        return f"{float(array):.6g}"
    return f"[{', '.join(map(_numbers, array))}]"


def _arguments(*positional: ArrayLike, **named: ArrayLike) -> list[str]:
    shown = [_numbers(value) for value in positional]
    return shown + [f"{name}={_numbers(value)}" for name, value in named.items()]


def _limits(lower: Floats, upper: Floats) -> list[str]:
    limits = {"lower": lower, "upper": upper}
    return _arguments(**{name: limit for name, limit in limits.items() if np.isfinite(limit).any()})


# Where the parameters that PyTensor keeps are not the leading arguments of PyMC's class: from the
# former to the latter.
_AS_GIVEN: dict[str, Callable[..., list[str]]] = {
    "AsymmetricLaplace": lambda b, kappa, mu: _arguments(kappa, mu, b),
    "ExGaussian": lambda mu, sigma, nu: _arguments(mu, sigma, nu=nu),
    "Exponential": lambda scale: _arguments(1 / scale),
    "Gamma": lambda alpha, scale: _arguments(alpha, 1 / scale),
    "HalfNormal": lambda *location_and_sigma: _arguments(location_and_sigma[-1]),
    "MvStudentT": lambda nu, mu, scale: _arguments(nu, mu=mu, scale=scale),
    "Rice": lambda b, sigma: _arguments(b * sigma, sigma),
    "SkewNormal": lambda mu, sigma, alpha: _arguments(alpha, mu, sigma),
    "SkewStudentT": lambda a, b, mu, sigma: _arguments(a, b, mu=mu, sigma=sigma),
    "StudentT": lambda nu, mu, sigma: _arguments(nu, mu, sigma=sigma),
    "Triangular": lambda lower, c, upper: _arguments(lower, upper, c),
    "TruncatedNormal": lambda mu, sigma, *limits: _arguments(mu, sigma) + _limits(*limits),
    "Wald": lambda mu, lam, alpha: _arguments(mu, lam, alpha=alpha),
    "ZeroSumNormal": lambda sigma, *_shape: _arguments(sigma),
}
_CLASS_NAMES = {"PG": "PolyaGamma", "MultivariateNormal": "MvNormal"}


def _name(op: object) -> str:
    name = getattr(op, "_print_name", [type(op).__name__])[0]
    return _CLASS_NAMES.get(name, name)


def _is_numeric(variable: Tensor) -> bool:
    return hasattr(variable.type, "dtype")


def _is_distribution(variable: Tensor) -> bool:
    return variable.owner is not None and hasattr(variable.owner.op, "ndim_supp")


def _evaluated(parameter: Tensor) -> Floats:
    """A parameter's numbers, without the leading axes that PyMC adds for broadcasting."""
    value = np.asarray(parameter.eval(mode="FAST_COMPILE"), float)
    while value.ndim and len(value) == 1:
        value = value[0]
    return value


def _call(name: str, parameters: Sequence[Tensor]) -> str:
    if any(map(_is_distribution, parameters)):
        shown = [
            describe(each) if _is_distribution(each) else _numbers(_evaluated(each))
            for each in parameters
        ]
    else:
        shown = _AS_GIVEN.get(name, _arguments)(*map(_evaluated, parameters))
    return f"{name}({', '.join(shown)})"


def _describe(dist: Tensor) -> str:
    op = dist.owner.op
    inputs = [variable for variable in dist.owner.inputs if _is_numeric(variable)]
    if hasattr(op, "base_rv_op"):
        *parameters, lower, upper = inputs
        base = _call(_name(op.base_rv_op), [each for each in parameters if each is not _size(dist)])
        return f"Truncated({', '.join([base, *_limits(_evaluated(lower), _evaluated(upper))])})"
    return _call(_name(op), [each for each in op.dist_params(dist.owner) if _is_numeric(each)])


def _size(truncated: Tensor) -> Tensor:
    """The input of a truncated distribution that holds its size, and is no parameter."""
    return truncated.owner.op.base_rv_op.size_param(truncated.owner)


def describe(dist: Tensor) -> str:
    """The text of a distribution, such as ``Gamma(2, 10)``, or just its name if that is all we know."""
    try:
        return _describe(dist)
    except (AttributeError, IndexError, TypeError, ValueError):
        # Anybody can write a distribution, so its inputs may follow no rule.
        return _name(dist.owner.op)
