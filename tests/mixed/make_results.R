# Run from the repository's root: Rscript tests/mixed/make_results.R
library(ordinal)
library(lme4)
library(sandwich)
d <- read.csv("ordcat/datasets/data/pain_trial.csv")
d$y <- factor(d$pain)
d$severe <- as.integer(d$pain > 1)
row <- function(name, formula, distr, nodes, fit, slopes, errors) data.frame(
  name, formula, distr, nodes, llf = as.numeric(logLik(fit)),
  week = slopes[["week"]], std_err = errors[["week"]])
ordinal <- function(name, random, distr, nodes) {
  fit <- clmm(as.formula(paste("y ~ factor(dose) + week +", random)), data = d,
              link = distr, nAGQ = nodes)
  row(name, paste("pain ~ C(dose) + week +", random), distr, nodes, fit, coef(fit),
      sqrt(diag(vcov(fit))))
}
binary <- glmer(severe ~ factor(dose) + week + (1 | patient), d, binomial, nAGQ = 15)
plain <- glm(severe ~ factor(dose) + week, binomial, d)
write.csv(rbind(
  ordinal("Laplace", "(1 | patient)", "probit", 1),
  ordinal("quadrature", "(1 | patient)", "logit", 15),
  ordinal("slopes", "(1 + week | patient)", "logit", 1),
  ordinal("crossed", "(1 | patient) + (1 | week)", "logit", 1),
  row("binary", "severe ~ C(dose) + week + (1 | patient)", "logit", 15, binary,
      fixef(binary), sqrt(diag(as.matrix(vcov(binary))))),
  row("sandwich", "severe ~ C(dose) + week", "logit", 0, plain, coef(plain),
      sqrt(diag(vcovCL(plain, ~patient, type = "HC1"))))
), "tests/mixed/results.csv", row.names = FALSE)
