"""The command ``bayeslm select``."""

from bayeslm.cli.common import flags
from bayeslm.cli.common.job import Job
from bayeslm.cli.common.output import check_outputs, show_table
from bayeslm.cli.common.parsing import whole_numbers
from bayeslm.errors import InputError
from bayeslm.limits import check_limit


def _state_counts(text: str) -> list[int]:
    """The numbers of states in text such as 2-4 or 2,3,5."""
    counts: list[int] = []
    for part in text.replace("..", "-").split(","):
        ends = whole_numbers("states", part)
        check_limit("states", max(ends), "The model")
        counts += range(ends[0], ends[-1] + 1)
    if not counts:
        raise InputError(f"--states {text} is an empty range.")
    return counts


def select(
    source: flags.Source,
    /,
    *,
    states: str = "1-4",
    chain: list[str] | None = None,
    loo: bool = False,
    test: str | None = None,
    replicates: int = 99,
    json: flags.AsJson = False,
    out: flags.TableOut = None,
    given: flags.SourceOptions = flags.NO_SOURCE,
) -> None:
    """Compare numbers of states and chains by information criteria.

    Parameters
    ----------
    states
        Such as 2-4 or 2,3,5. Default: 1-4.
    chain
        ignorable, M2, M1, appendix or joint. May be repeated. Default: M2 and M1, or the chain that
        --initial and --transition give.
    loo
        Sample every model too, and add leave-one-subject-out cross-validation.
    test
        bootstrap adds the likelihood-ratio test of each number of states against the one before.
    replicates
        The most data sets that one such test simulates.
    """
    counts = _state_counts(states)
    job = Job.of(source, flags.FitOptions(states=max(*counts, 2), **vars(given)), samples_too=loo)
    check_outputs(out, inputs=(source, job.reading["data"]))
    built = job.model()

    from bayeslm.analysis.selection.choosing import select as compare_all

    own = {"as given": dict[str, str]()} if given.model.initial or given.model.transition else None
    names = [name.strip() for entry in chain or () for name in entry.split(",")]
    with job.estimation() as options:
        selection = compare_all(
            built,
            counts,
            names or own,
            loo=(job.sampling or True) if loo else False,
            test=test,
            replicates=replicates,
            **options,
        )
    show_table(selection, json, out)
