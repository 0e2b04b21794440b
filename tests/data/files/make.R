# Writes the R files beside it, so that the tests need no R: Rscript make.R
d <- data.frame(id = rep(1:3, each = 2), t = rep(1:2, 3), y = c(1.5, -99, 2.5, 997, NA, 4))
x <- d
x$y <- structure(x$y, labels = c(Refused = -99), na_values = -99, na_range = c(990, Inf),
                 class = c("haven_labelled_spss", "haven_labelled", "vctrs_vctr", "double"))
x$arm <- structure(as.numeric(x$id), labels = c(Placebo = 1, Low = 2, High = 3),
                   class = c("haven_labelled", "vctrs_vctr", "double"))
x$day <- as.Date("2020-01-15") + c(0, 30, 0, 30, 0, NA)
x$moment <- as.POSIXct("2020-07-01 00:30", tz = "Europe/Rome") + 3600 * (0:5)
x$visit <- factor(c("pre", "post", "pre", "post", NA, "post"), c("pre", "post"))
x$flag <- c(TRUE, FALSE, NA, TRUE, TRUE, FALSE)
x$town <- c(iconv("Z\u00fcrich", "UTF-8", "latin1"), "\u0141\u00f3d\u017a", "NA", NA, "a", "b")
x$z <- scale(x$id)
x$m <- cbind(low = 1:6, high = 11:16)
x$notes <- as.list(1:6)
saveRDS(x, "columns.rds")

square <- compiler::cmpfun(function(x) x^2)
fit <- lm(y ~ t, d)
place <- new.env()
save(square, fit, d, place, file = "workspace.RData", compress = "xz")
saveRDS(list(visits = d, sites = data.frame(site = 1:2)), "list.rds", ascii = TRUE, compress = FALSE)
