# Writes tables.csv and results.csv beside itself. Run it from this folder.
# Made with gnm 1.1-2 and R 4.2.2.
suppressMessages(library(gnm))
set.seed(1)
simulate <- function(name, size, layers) {
  d <- expand.grid(i = 1:size, j = 1:size, k = 1:layers)
  rows <- sort(rnorm(size)); cols <- sort(rnorm(size)); second <- rnorm(size)
  eta <- 4 + (0.8 / sqrt(d$k)) * rows[d$i] * cols[d$j] + 0.3 * second[d$i] * second[d$j] + 0.4 * (d$i == d$j)
  data.frame(table = name, d, count = rpois(nrow(d), exp(eta)))
}
tables <- rbind(simulate("square", 6, 1), simulate("layered", 4, 3))
formulas <- list(
  square = c(
    "R+C" = "R:j + C:i", "RC(2)" = "instances(Mult(R, C), 2)", "quasi" = "Diag(R, C)",
    "U, diagonal" = "Diag(R, C) + i:j", "RC, diagonal" = "Diag(R, C) + Mult(R, C)",
    "homogeneous" = "MultHomog(R, C)", "homogeneous, diagonal" = "Diag(R, C) + MultHomog(R, C)",
    "RC, zeros" = "Mult(R, C)", "U, zeros" = "i:j"),
  layered = c(
    "constant" = "Mult(R, C)", "strength" = "Mult(L, R, C)", "separate" = "Mult(L:R, L:C)",
    "U, strength" = "L:i:j", "R, strength" = "Mult(L, R:j)", "C, separate" = "L:C:i",
    "unidiff" = "Mult(Exp(L), R:C)"))
results <- NULL
for (name in names(formulas)) for (model in names(formulas[[name]])) {
  d <- transform(tables[tables$table == name, ], R = factor(i), C = factor(j), L = factor(k))
  if (grepl("zeros", model)) d <- d[d$i - d$j < 4, ]
  main <- if (name == "square") "R + C" else "L * R + L * C"
  formula <- as.formula(paste("count ~", main, "+", formulas[[name]][model]))
  fits <- Filter(function(f) !is.null(f) && f$converged, lapply(1:20, function(start)
    suppressWarnings(gnm(formula, family = poisson, data = d, verbose = FALSE, tolerance = 1e-9))))
  best <- fits[[which.min(sapply(fits, deviance))]]
  results <- rbind(results, data.frame(table = name, model = model, deviance = deviance(best), df = df.residual(best)))
}
write.csv(tables, "tables.csv", row.names = FALSE)
write.csv(results, "results.csv", row.names = FALSE)
