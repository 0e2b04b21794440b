"""Draws the manual's three explanatory figures: python -m docs.tools.diagrams"""

from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from matplotlib.patches import Circle, FancyArrowPatch, Rectangle

FOLDER = Path(__file__).parents[1] / "figures"
INK = "#333333"
RED = "#c0392b"
BLUE = "#1f6fb2"


def _node(axes, place, label, *, seen=True, colour=INK):
    """A filled square for what is observed, and an open circle for what is not."""
    x, y = place
    if seen:
        shape = Rectangle((x - 0.3, y - 0.24), 0.6, 0.48, facecolor="#e8eef4", edgecolor=colour)
    else:
        shape = Circle(place, 0.3, facecolor="white", edgecolor=colour)
    axes.add_patch(shape)
    axes.text(x, y, label, ha="center", va="center", fontsize=9, color=colour)
    return place, shape


def _arrow(axes, source, target, colour=INK):
    arrow = FancyArrowPatch(
        source[0],
        target[0],
        patchA=source[1],
        patchB=target[1],
        arrowstyle="-|>",
        mutation_scale=11,
        color=colour,
    )
    axes.add_patch(arrow)


def _blank(axes, title, width, height):
    axes.set(xlim=(-0.5, width + 0.5), ylim=(-0.4, height + 0.4), aspect="equal")
    axes.set_title(title, fontsize=10)
    axes.axis("off")


def causes():
    figure = Figure(figsize=(8, 2.6), layout="constrained")
    titles = ["Chance", "The last response", "A hidden state", "The unseen response"]
    for axes, title in zip(figure.subplots(1, 4), titles, strict=True):
        _blank(axes, title, 1.8, 2.2)
        earlier_state = _node(axes, (0, 2.2), "state", seen=False)
        state = _node(axes, (1, 2.2), "state", seen=False)
        last = _node(axes, (0, 1.1), "last\ny")
        unseen = _node(axes, (1, 1.1), "next\ny", seen=False)
        leaves = _node(axes, (1.9, 0.3), "leave", colour=RED)
        _arrow(axes, earlier_state, state)
        _arrow(axes, earlier_state, last)
        _arrow(axes, state, unseen)
        cause = dict(zip(titles, [None, last, state, unseen], strict=True))[title]
        if cause is not None:
            _arrow(axes, cause, leaves, RED)
    figure.supxlabel("Squares are observed, and circles are not.", fontsize=9)
    return figure


def _chain(axes, n_states):
    """A row of states, of which the first three have responses."""
    states = [_node(axes, (1.1 * t, 1.1), "state", seen=False) for t in range(n_states)]
    for earlier, later in zip(states, states[1:], strict=False):
        _arrow(axes, earlier, later)
    for t in range(3):
        _arrow(axes, states[t], _node(axes, (1.1 * t, 0), f"$y_{t + 1}$"))
    return states


def model():
    figure = Figure(figsize=(8, 3), layout="constrained")
    conditional, joint = figure.subplots(1, 2)
    _blank(conditional, "M1: the chain depends on the dropout time S", 2.2, 2.2)
    dropout_time = _node(conditional, (1.1, 2.2), "S = 3", colour=RED)
    for state in _chain(conditional, 3):
        _arrow(conditional, dropout_time, state, RED)
    _blank(joint, "The joint model: leaving depends on the state", 3.3, 2.2)
    states = _chain(joint, 4)
    for t, outcome in enumerate(["stay", "stay", "leave"], start=1):
        _arrow(joint, states[t], _node(joint, (1.1 * t, 2.2), outcome, colour=RED), RED)
    figure.supxlabel("A subject with three visits. Squares are observed.", fontsize=9)
    return figure


def assumptions():
    weeks = np.arange(0, 11, 2)
    reference = 20 - 0.2 * weeks
    treated = 20 - 0.9 * weeks
    benefit = (treated - reference)[2]  # At week 4, the patient's last visit.
    after = {
        "jump to reference": (reference[3:], RED),
        "copy reference": (reference[3:] + benefit * np.array([0.7, 0.5, 0.35]), "#d9822b"),
        "copy increments": (reference[3:] + benefit, "#2e8b57"),
        "shifted by delta = 2": (treated[3:] + 2, "#7d5ba6"),
        "missing at random": (treated[3:], BLUE),
    }
    figure = Figure(figsize=(7.5, 3.6), layout="constrained")
    axes = figure.subplots()
    axes.plot(weeks, reference, color="#dddddd", linewidth=8)
    axes.plot(weeks, treated, color="#d3e4f3", linewidth=8)
    axes.text(2.6, 19.9, "mean of the reference arm", color="#666666")
    axes.text(3.2, 13.6, "mean of the treated arm", color=BLUE)
    for label, (scores, colour) in after.items():
        axes.plot(weeks[2:], [treated[2], *scores], "--o", color=colour, markerfacecolor="white")
        axes.text(10.25, scores[-1], label, color=colour, va="center")
    axes.plot(weeks[:3], treated[:3], "-o", color=INK)
    axes.text(0, 16.6, "the patient,\nwhile seen", color=INK)
    axes.set(xlim=(-0.3, 13.4), xticks=weeks, xlabel="week", ylabel="score (lower is better)")
    axes.spines[["top", "right"]].set_visible(False)
    return figure


if __name__ == "__main__":
    for draw in (causes, model, assumptions):
        draw().savefig(FOLDER / f"{draw.__name__}.png", dpi=130)
