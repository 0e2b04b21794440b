"""The flags of the commands that estimate a treatment effect."""

from dataclasses import dataclass
from typing import Annotated

from cyclopts import Group, Parameter

from bayeslm.cli.common.flags import Reference
from bayeslm.cli.common.parsing import assignments, numbers, split_list
from bayeslm.errors import InputError
from bayeslm.type_names.aliases import Options

Adjust = Annotated[
    list[str] | None,
    Parameter(help="A baseline column, or a term such as C(site), to adjust for. May be repeated."),
]
AfterDropout = Annotated[
    list[str] | None,
    Parameter(
        help="model (default), jump_to_reference, copy_reference or copy_increments. "
        "Or REASON=RULE, repeated."
    ),
]
Limits = Annotated[
    str | None,
    Parameter(
        help="LOW,HIGH truncates imputed values. Either may be empty.", allow_leading_hyphen=True
    ),
]
Rows = Annotated[
    list[str] | None,
    Parameter(
        help="The rows to show, such as MMRM,ignorable,'jump to reference'. May be repeated."
    ),
]
ByReason = Annotated[
    list[str] | None,
    Parameter(help="REASON=RULE, repeated, adds a row with a rule for each reason for leaving."),
]
WhichEstimator = Annotated[
    str, Parameter(help="imputation (default), or model to use the model exactly as it is given.")
]


def parse_bounds(text: str | None) -> tuple[float | None, float | None] | None:
    if text is None:
        return None
    if len(ends := split_list(text)) != 2:
        raise InputError(f"--bounds takes LOW,HIGH, not '{text}'.")
    low, high = (numbers("bounds", [end])[0] if end else None for end in ends)
    return low, high


def parse_strategy(entries: list[str] | None) -> str | dict[str, str]:
    if not entries or "=" not in "".join(entries):
        return (entries or ["model"])[-1]
    return assignments("after-dropout", entries)


def parse_rows(entries: list[str] | None) -> Options:
    return {"models": [name for entry in entries for name in split_list(entry)]} if entries else {}


@Parameter(name="*", group=Group("Effect", sort_key=0))
@dataclass(frozen=True, kw_only=True)
class EffectOptions:
    by: str
    "The column of arms, such as treatment."
    reference: Reference = None
    adjust: Adjust = None
    contrast: str = "difference"
    "difference (default) or ratio."
    occasion: str | None = None
    "The time of the comparison. Default: the last."
    imputations: int | None = None
    "How many imputations, or bootstrap resamples."
    imputer: str = "latent Markov"
    "'latent Markov' (default) or MMRM."
    variance: str = "rubin"
    "rubin (default), bootstrap or jackknife."
    bounds: Limits = None

    def arguments(self) -> Options:
        """As the Python functions name them."""
        same = ("by", "reference", "occasion", "imputer", "variance")
        return (
            {name: getattr(self, name) for name in same}
            | {
                "kind": self.contrast,
                "adjust": self.adjust or (),
                "bounds": parse_bounds(self.bounds),
            }
            | ({} if self.imputations is None else {"m": self.imputations})
        )
