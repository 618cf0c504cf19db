# The survey package's results for the samples of designs.py, which runs this.
suppressMessages(library(survey))
arguments <- commandArgs(TRUE)
rows <- lapply(seq_len(as.integer(arguments[2])) - 1, function(number) {
  data <- read.csv(sprintf("%s/%d.csv", arguments[1], number))
  replicates <- function(...) suppressWarnings(svrepdesign(
    data = data, weights = ~w, repweights = "rep[0-9]+", mse = TRUE, ...))
  sizes <- tapply(data$N1 / 3, data$psu, mean)
  design <- switch(data$kind[1],
    clusters = svydesign(~psu, strata = ~stratum, weights = ~w, data = data),
    "two stages" = svydesign(~psu + ssu, strata = ~stratum, weights = ~w,
                             fpc = ~N1 + N2, data = data),
    JKn = replicates(type = "JKn", scale = 1, rscales = as.vector(1 - 1 / sizes)),
    JK2 = replicates(type = "other", scale = 1, rscales = 1),
    fay = replicates(type = "Fay", rho = 0.3))
  domain <- subset(design, inside == 1)
  share <- suppressWarnings(svymean(~b, domain))
  slope <- tryCatch({
    fit <- suppressWarnings(svyglm(b ~ x, domain, family = quasibinomial,
                                   control = list(epsilon = 1e-12)))
    c(coef(fit)[2], SE(fit)[2])
  }, error = function(e) c(NA, NA))
  data.frame(number, df = degf(domain), share = coef(share)[1], share_se = SE(share)[1],
             slope = slope[1], slope_se = slope[2])
})
write.csv(signif(do.call(rbind, rows), 9), arguments[3], row.names = FALSE)
