"""The skin trial's posteriors at default settings, beside the bootstrap.

python -m benchmarks.skin_posterior
"""

import pandas as pd

import bayeslm as blm
from bayeslm.paper.trial import skin_model


def main():
    data = blm.datasets.load_skin_cancer()
    for chain, states in (("M1", 3), ("M2", 3), ("M1", 2)):
        model = skin_model(data, chain, states)
        posterior = model.sample(seed=1)
        table = pd.DataFrame(
            {
                "mean": posterior.coef,
                "sd": posterior.se,
                "prior sensitivity": blm.prior_sensitivity(posterior).prior,
            }
        ).dropna()
        if chain == "M2":
            bootstrap = model.fit(seed=1).bootstrap(200, seed=1)
            table[f"bootstrap se ({bootstrap.n_failed} failed)"] = bootstrap.se
        print(
            f"\n{chain}, {states} states. {posterior.fit_lines()[0]}",
            table.round(4).to_string(),
            *posterior.warnings,
            sep="\n",
            flush=True,
        )


if __name__ == "__main__":
    main()
