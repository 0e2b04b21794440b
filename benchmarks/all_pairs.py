"""Do the identities hold for every pair of the model's features?

    python -m benchmarks.all_pairs [FEATURE ...]

Named features keep only the pairs that have one of them.
"""

import itertools
import sys
import tempfile
import traceback
import warnings
from pathlib import Path

import bayeslm as blm
from tests.follow_up.test_pairs import FEATURES, arguments, check_identities


def main(*wanted):
    warnings.simplefilter("ignore", blm.FitWarning)
    n_tried = 0
    n_failed = 0
    for names in itertools.combinations(FEATURES, 2):
        given = arguments(names)
        if given is None or (wanted and not set(wanted) & set(names)):
            continue
        n_tried += 1
        try:
            with tempfile.TemporaryDirectory() as folder:
                check_identities(*given, Path(folder) / "fit.nc")
        except blm.InputError as error:
            print(f"{' + '.join(names)} is refused: {error}", flush=True)
        except Exception:
            n_failed += 1
            print(f"{' + '.join(names)} FAILS\n{traceback.format_exc(-3)}", flush=True)
    print(f"{n_failed} of {n_tried} pairs failed.")
    return min(n_failed, 1)


if __name__ == "__main__":
    sys.exit(main(*sys.argv[1:]))
