# One run of msm on each of its heart transplant models, from the starting values of its manual.
# Prints a line for each: the name, the seconds and the log-likelihood.
suppressMessages(library(msm))
cav <- read.csv(commandArgs(trailingOnly = TRUE)[1])
both_ways <- rbind(c(0, 0.25, 0, 0.25), c(0.166, 0, 0.166, 0.166), c(0, 0.25, 0, 0.25), c(0, 0, 0, 0))
one_way <- rbind(c(0, 0.148, 0, 0.0171), c(0, 0, 0.202, 0.081), c(0, 0, 0, 0.126), c(0, 0, 0, 0))
errors <- rbind(c(0, 0.1, 0, 0), c(0.1, 0, 0.1, 0), c(0, 0.1, 0, 0), c(0, 0, 0, 0))

run <- function(name, ...) {
  seconds <- system.time(
    fit <- msm(state ~ years, subject = PTNUM, data = cav, deathexact = 4, ...)
  )[["user.self"]]
  cat(name, seconds, format(-fit$minus2loglik / 2, digits = 10), "\n")
}
run("plain", qmatrix = both_ways)
run("sex", qmatrix = both_ways, covariates = list("1-2" = ~sex, "1-4" = ~sex))
run("misclassified", qmatrix = one_way, ematrix = errors)
