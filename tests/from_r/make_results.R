# Runs the calls of docs/from_r.rst, and writes results.csv. Run it in this folder.
for (name in c("gnm", "ordinal", "VGAM", "coin", "poLCA", "brglm2")) suppressMessages(library(name, character.only = TRUE))
set.seed(1)
d <- na.omit(read.csv("../../docs/survey.csv", na.strings = ""))
d <- with(d, data.frame(
  y = ordered(health, c("poor", "fair", "good", "excellent")),
  a = factor(education, c("primary", "secondary", "vocational", "degree")),
  b = factor(match(health, c("poor", "fair", "good", "excellent"))),
  c = factor(findInterval(age, c(40, 60)) + 1), x = age / 10, w = as.integer(health %in% c("good", "excellent"))
))
two <- as.data.frame(xtabs(~ a + b, d))
three <- as.data.frame(xtabs(~ a + b + c, d))
square <- transform(two, a = factor(as.integer(a)))
best <- function(formula, data) min(replicate(8, {
  fit <- try(suppressWarnings(gnm(formula, family = poisson, data = data, verbose = FALSE)), TRUE)
  if (inherits(fit, "gnm")) deviance(fit) else Inf
}))
fit <- clm(y ~ a + x, data = d)
small <- d[1:24, ]
classes <- poLCA(cbind(a, b, c) ~ 1, d, nclass = 2, nrep = 10, verbose = FALSE)
results <- c(
  rc = best(Freq ~ a + b + Mult(a, b), two),
  row_effects = best(Freq ~ a + b + a:as.numeric(b), two),
  rc2 = best(Freq ~ a + b + instances(Mult(a, b), 2), two),
  homogeneous = best(Freq ~ a + b + Diag(a, b) + MultHomog(a, b), square),
  strength = best(Freq ~ a * c + b * c + Mult(c, a, b), three),
  unidiff = best(Freq ~ a * c + b * c + Mult(Exp(c), a:b), three),
  partial = best(Freq ~ a + b * c + Mult(a, b) + Mult(a, c), three),
  clm = logLik(fit),
  polr = logLik(MASS::polr(y ~ a + x, d, method = "probit")),
  nominal = logLik(clm(y ~ a, nominal = ~x, data = d)),
  scale = logLik(clm(y ~ a + x, scale = ~x, data = d)),
  nominal_test = nominal_test(fit)["x", "LRT"],
  confint = confint(fit)["x", 1],
  predict = predict(fit, data.frame(a = factor("degree", levels(d$a)), x = 5), se.fit = TRUE)$se.fit[1],
  acat = logLik(vglm(y ~ a + x, acat(parallel = TRUE), d)),
  cratio = logLik(vglm(y ~ a + x, cratio(parallel = TRUE), d)),
  stereotype = logLik(rrvglm(y ~ a + x, multinomial, d)),
  firth = coef(glm(w ~ x, binomial, d, method = "brglmFit", type = "MPL_Jeffreys"))[["x"]],
  exact = pvalue(independence_test(as.integer(a) ~ factor(w), small, alternative = "less", distribution = "exact")),
  polca = classes$llik
)
write.csv(data.frame(value = results), "results.csv", quote = FALSE)
