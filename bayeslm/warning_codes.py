"""Each kind of warning: its code, what it means, and its cure."""

WARNING_CODES: dict[str, str] = {
    "other": "A warning that was saved by a release that had no codes. Its own words give the cure.",
    "unidentified_terms": "Some terms are constant or collinear, and were left out. Remove them from the formula.",
    "seen_once": "Nobody has two visits, so there are no moves to estimate. Pass transition=None.",
    "saved_as_text": "Values of an unusual type were saved as text. Make them numbers, text or dates.",
    "boundary_chain": "Some probabilities of the chain are estimated at 0 or 1, and have no standard error. Use method='map' or sample(), or forbid the move.",
    "separation": "A covariate or a state predicts the response perfectly. Use method='map' or sample(), or fewer terms.",
    "boundary_dispersion": "A dispersion is estimated at 0 or infinity. Use a simpler family, or dispersion='shared'.",
    "boundary_random_sd": "The sd of a random effect is estimated at 0. Leave that effect out.",
    "singular_information": "The data do not determine every parameter. Use fewer states or terms, or sample().",
    "empty_state": "A state or class holds under 1% of the occasions. Use fewer.",
    "states_out_of_order": "The data prefer another numbering of the states than forbidden and absorbing assume. Fit without them, and name the moves that do not occur.",
    "rival_maximum": "A maximum within 1.92 of the best has a parameter outside its printed interval. Report profile() or sample().",
    "prior_pull": "The default priors move a coefficient by over half a standard error. Choose priors of your own, or report method='ml' beside it.",
    "collapsed_state": "A state sits on tied values, where the likelihood is unbounded. Use dispersion='shared' or fewer states.",
    "collapsed_starts": "Some starts ended with a state on tied values, and were set aside. Check with dispersion='shared' or fewer states.",
    "not_converged": "The search did not end at a maximum. Use more starts, method='map', or a simpler model.",
    "lone_maximum": "Only one run reached the best maximum, so a higher one may exist. Use more starts.",
    "priors_ignored": "The model has priors of yours, which this method does not use. Use method='map' or sample().",
}
