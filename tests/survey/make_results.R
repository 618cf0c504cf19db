# Writes results.csv from ../../docs/survey.csv. Run it in this folder.
suppressMessages(library(survey))
d <- read.csv("../../docs/survey.csv", na.strings = "")
d$health <- factor(d$health, c("poor", "fair", "good", "excellent"))
d$education <- factor(d$education, c("primary", "secondary", "vocational", "degree"))
d <- transform(d, size = 10 + stratum, case = seq_along(psu), homes = 400)
d$well <- as.integer(as.integer(d$health) > 2)
clustered <- svydesign(~psu, strata = ~stratum, weights = ~weight, data = d, nest = TRUE)
designs <- list(
  weights = svydesign(~1, weights = ~weight, data = d),
  clusters = clustered,
  stages = svydesign(~psu + case, strata = ~stratum, fpc = ~size + homes, weights = ~weight, data = d, nest = TRUE),
  domain = subset(clustered, age > 70),
  jackknife = as.svrepdesign(svydesign(~stratum, weights = ~weight, data = d), "JK1")
)
rows <- lapply(names(designs), function(name) {
  design <- subset(designs[[name]], !is.na(health))
  logit <- svyglm(well ~ education + age, design, family = quasibinomial, epsilon = 1e-13)
  test <- svychisq(~ education + health, design)
  figures <- c(degf(design), SE(svymean(~health, design)), coef(logit), SE(logit), test$statistic, test$parameter)
  data.frame(design = name, value = unname(figures))
})
write.csv(do.call(rbind, rows), "results.csv", row.names = FALSE, quote = FALSE)
