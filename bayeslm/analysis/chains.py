"""The chains that the paper compares, by name."""

from typing import Any

CHAINS: dict[str, dict[str, Any]] = {
    "ignorable": {"initial": "1", "transition": "1"},
    "M2": {"initial": "S", "transition": None},
    "M1": {"initial": "S", "transition": "S"},
    "appendix": {"initial": "C(S)", "transition": "C(S)"},
}
