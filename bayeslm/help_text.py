"""What ``help()`` shows: the text that public docstrings share, and the members that it leaves out."""

import inspect
import re
from abc import ABCMeta
from collections.abc import Callable
from functools import cached_property
from typing import ClassVar, TypeVar

_Documented = TypeVar("_Documented")
_PLACEHOLDER = re.compile(r"^\{([\w ]+)\}$", re.MULTILINE)
_PARAMETERS_SECTION = re.compile(r"^Parameters\n-+\n(.*?)(?=^\w[\w ]*\n-+$|\Z)", re.M | re.S)
_ENTRY = re.compile(r"^(\S.*)\n((?: +\S.*\n?|\n(?= ))+)", re.MULTILINE)

COMMON_ARGUMENTS = """
Parameters
----------
result : Fit or Posterior
    What ``fit``, ``sample`` or ``load`` returned.
data : DataFrame
    A pandas or Polars frame, with a row for each visit, or with a column for each.
subject : str
    The column that identifies a subject.
time : str
    The column with the time of each visit.
by : str
    The column of arms, such as ``"treatment"``.
reference : label, optional
    The arm that the others are compared with. By default it is the first.
response : str, optional
    Which response to use, if the model has several.
category : label, optional
    Report the probability of this category of an ordinal or categorical response.
at : dict, optional
    Values that covariates take for everybody and at all times, such as ``{"dose": 20}``.
level : float, default 0.95
    The coverage of the intervals.
params : array, dict, Series, Fit or Posterior
    Values of the parameters: ``theta``, a result, or reported values by name or by block.
engine : {"fused", "scan"}
    What computes the likelihood: compiled kernels, or a PyTensor graph. They agree.
seed : int or numpy.random.Generator, optional
    Makes the result repeatable. The number of workers does not change it.
workers : int or distributed.Client, optional
    The number of local cores to use, or a Dask client. By default, long work uses all cores.
progress : bool, default True
    Whether to show a progress bar during long work.
"""

# The first lines of examples. The test of the examples runs each of these only once.
_DATA = """\
>>> import bayeslm as blm
>>> data = blm.datasets.example_trial()"""
_MODEL = f"""{_DATA}
>>> model = blm.LatentMarkov(
...     "y ~ arm + base", data, subject="id", time="week", states=2, family="gaussian"
... )"""
EXAMPLE_OPENINGS = {
    "example data": _DATA,
    "example model": _MODEL,
    "example fit": f"""{_MODEL}
>>> fit = model.fit(starts=4, seed=1)""",
    "example posterior": f"""{_MODEL}
>>> posterior = model.sample(200, tune=200, chains=2, starts=4, seed=1, workers=1)""",
    "example analysis": f"""{_DATA}
>>> analysis = blm.analyse_trial(
...     data, response="y", subject="id", time="week", by="arm", reference="control",
...     adjust=["base"], models=["MMRM", "jump to reference"], imputer="MMRM", m=20, seed=1,
... )""",
    "example cohort fit": """\
>>> import bayeslm as blm
>>> cohort = blm.datasets.example_cohort()
>>> fit = blm.LatentMarkov(
...     "y ~ 1", cohort, subject="id", time="years", states=2, family="gaussian",
...     occasions="continuous", transition="smoker", hazard="1",
...     exit_reason="reason", exit_time="end", terminal=["death"],
... ).fit(starts=4, seed=1)""",
}


def described_arguments(docstring: str) -> dict[str, str]:
    """The entries of a NumPy-style Parameters section, whole, by the name of each argument."""
    section = _PARAMETERS_SECTION.search(inspect.cleandoc(docstring))
    if section is None:
        return {}
    entries = {}
    for entry in _ENTRY.finditer(section[1]):
        names = entry[1].partition(" : ")[0]
        for name in names.split(","):
            entries[name.strip(" *")] = entry[0].rstrip()
    return entries


def documented(*sources: object) -> Callable[[_Documented], _Documented]:
    """A decorator that fills in the shared text of a function, or of a class and its members.

    A line of the docstring that holds only ``{seed}`` becomes the entry of the argument ``seed``:
    from the docstring of the first of ``sources`` that has one, or else from ``COMMON_ARGUMENTS``.
    A line such as ``{example fit}`` becomes that one of ``EXAMPLE_OPENINGS``.
    """
    shared = EXAMPLE_OPENINGS | described_arguments(COMMON_ARGUMENTS)
    for source in reversed(sources):
        shared |= described_arguments(source.__doc__ or "")

    def fill_in(owner: object) -> None:
        docstring = inspect.cleandoc(owner.__doc__ or "")
        if _PLACEHOLDER.search(docstring):
            owner.__doc__ = _PLACEHOLDER.sub(lambda match: shared[match[1]], docstring)

    def decorate(target: _Documented) -> _Documented:
        fill_in(target)
        if inspect.isclass(target):
            for member in vars(target).values():
                if isinstance(member, classmethod | staticmethod):
                    fill_in(member.__func__)
                elif inspect.isfunction(member) or isinstance(member, property | cached_property):
                    fill_in(member)
        return target

    return decorate


def _without_internals(cls: type, names: list[str]) -> list[str]:
    internal = {name for parent in cls.__mro__ for name in vars(parent).get("_internal", ())}
    return [name for name in names if name not in internal]


class _HidingType(ABCMeta):
    def __dir__(cls) -> list[str]:  # help() asks the class, and completion asks the instance.
        return _without_internals(cls, list(super().__dir__()))


class HidesInternals(metaclass=_HidingType):
    """A base class that keeps the members named in ``_internal`` out of ``help()`` and completion.

    Other modules of the package use those members, so they have no leading underscore. A
    subclass's ``_internal`` adds to those of its parents.
    """

    _internal: ClassVar[tuple[str, ...]] = ()

    def __dir__(self) -> list[str]:
        return _without_internals(type(self), list(super().__dir__()))
