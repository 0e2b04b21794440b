# A random intercept and slope on cd4, by maximum likelihood. Prints CPU seconds and the log-likelihood.
suppressMessages(library(lme4))
data <- read.csv(commandArgs(trailingOnly = TRUE)[1])
fit <- function() lmer(lcount ~ years + (1 + years | id), data, REML = FALSE)
model <- fit()
seconds <- replicate(7, sum(system.time(fit())[1:2]))
cat(median(seconds), format(as.numeric(logLik(model)), digits = 10), "\n")
