# R's mmrm on the bcva data. Prints a line for Satterthwaite's method and one for Kenward and Roger's:
# CPU seconds, and the arms' difference at the last visit with its se and degrees of freedom.
suppressMessages(library(mmrm))
rows <- read.csv(commandArgs(trailingOnly = TRUE)[1], stringsAsFactors = TRUE)
rows <- transform(rows, visit = factor(VISITN), USUBJID = factor(USUBJID))
formula <- BCVA_CHG ~ (ARMCD + BCVA_BL + RACE) * visit + us(visit | USUBJID)
for (vcov in c("Asymptotic", "Kenward-Roger-Linear")) {
  method <- if (vcov == "Asymptotic") "Satterthwaite" else "Kenward-Roger"
  seconds <- system.time({
    fit <- mmrm(formula, rows, method = method, vcov = vcov)
    found <- df_1d(fit, as.numeric(names(coef(fit)) %in% c("ARMCDTRT", "ARMCDTRT:visit10")))
  })[["user.self"]]
  cat(seconds, found$est, found$se, found$df, "\n")
}
