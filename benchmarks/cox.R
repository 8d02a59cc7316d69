# One Cox fit without robust errors. Prints its time, then the coefficients and their standard errors.
library(survival)
d <- read.csv(commandArgs(TRUE)[1])
seconds <- system.time(fit <- coxph(Surv(time, event) ~ ., d, control = coxph.control(timefix = FALSE)))[["elapsed"]]
cat(format(c(seconds, coef(fit), sqrt(diag(vcov(fit)))), digits = 15))
