# One start of flexmix on the skin trial's M2 with three classes. Prints seconds and the log-likelihood.
suppressMessages(library(flexmix))
skin <- read.csv(commandArgs(trailingOnly = TRUE)[1])
skin$S <- ave(skin$year, skin$id, FUN = max)
set.seed(1)
seconds <- system.time(
  fit <- flexmix(
    cbind(cancer, 1 - cancer) ~ 1 | id, data = skin, k = 3,
    model = FLXMRglmfix(family = "binomial", fixed = ~ age + skin + gender + exposure + treatment),
    concomitant = FLXPmultinom(~S),
    # Its default tolerance stops well short of the maximum.
    control = list(iter.max = 5000, tolerance = 1e-8, minprior = 0)
  )
)[["elapsed"]]
cat(seconds, format(fit@logLik, digits = 10), fit@iter, "\n")
