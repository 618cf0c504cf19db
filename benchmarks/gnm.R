# Processor seconds for one unordered RC fit of the table in a file: the median of several.
suppressMessages(library(gnm))
arguments <- commandArgs(trailingOnly = TRUE)
cells <- as.data.frame(as.table(as.matrix(read.table(arguments[1]))))
set.seed(1)
fit <- function() gnm(Freq ~ Var1 + Var2 + Mult(Var1, Var2), family = poisson, data = cells, verbose = FALSE)
invisible(fit())
cat(median(replicate(as.integer(arguments[2]), sum(system.time(fit(), gcFirst = FALSE)[1:2]))))
