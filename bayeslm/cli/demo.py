"""The command ``bayeslm demo``."""

from bayeslm.cli.common import flags
from bayeslm.cli.common.output import show
from bayeslm.errors import InputError, printable


def demo(*, seed: int = 1, download: flags.Download = False) -> None:
    """Fit, print and decode the paper's model on the skin cancer trial, or on a simulated one.

    Parameters
    ----------
    seed
        The seed of the search. Default: 1.
    """
    from bayeslm.datasets import load_skin_cancer
    from bayeslm.paper.trial import simulated_trial, skin_model
    from bayeslm.results.presentation.summary import Summary, Table

    try:
        data = load_skin_cancer(download)
        print(
            f"Data: the real skin cancer trial, from {printable(data.attrs['source'])}.\n",
            flush=True,
        )
    except InputError as absence:
        if download:
            raise
        print(
            "Data: a trial SIMULATED from the paper's printed parameters. These are not its "
            "results."
        )
        print(f"{printable(absence)}\n", flush=True)
        data = simulated_trial()
    fit = skin_model(data, "M1", states=3).fit(seed=seed)
    show(fit.summary())

    decoded = fit.decode()
    last = decoded.groupby("id").tail(1)
    at_exit = (
        last.groupby(["S", "state"]).size().unstack(fill_value=0).add_prefix("state ").reset_index()
    )
    tables = [
        Table("The first rows", decoded.head(10), digits=3),
        Table("Subjects by state at their last visit", at_exit),
    ]
    print()
    show(Summary("Decoded states", lines=[], tables=tables, warnings=[]))
