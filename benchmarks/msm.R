# One run of msm on the lung transplant data, from good starting values. Prints seconds and the
# log-likelihood. Everybody starts in the high state, as is msm's default.
suppressMessages(library(msm))
visits <- read.csv(commandArgs(trailingOnly = TRUE)[1])
deaths <- visits[!duplicated(visits$ptnum) & !is.na(visits$death_day), ]
deaths <- transform(deaths, days = death_day, fev = 999, acute = 0)
rows <- rbind(visits, deaths)
rows <- rows[order(rows$ptnum, rows$days), ]
intensities <- rbind(c(0, 5e-4, 1e-4), c(0, 0, 1e-3), c(0, 0, 0))
seconds <- system.time(
  fit <- msm(
    fev ~ days, subject = ptnum, data = rows, qmatrix = intensities, deathexact = 3,
    hmodel = list(hmmNorm(100, 16), hmmNorm(55, 18), hmmIdent(999)),
    hcovariates = list(~acute, ~acute, NULL), hcovinits = list(-8, -8, NULL),
    hconstraint = list(acute = c(1, 1)), method = "BFGS", control = list(fnscale = 50000, reltol = 1e-10, maxit = 10000)
  )
)[["user.self"]]
cat(seconds, format(-fit$minus2loglik / 2, digits = 10), "\n")
