# 500 replicates of lu3-pi-good with the weighted complete-case fit, which is simpler than ipwdr.
# Prints their time, then the estimate on the given data.
library(survival)

generate <- function(n) {
  x <- rbinom(n, 1, 0.5)
  t2 <- rexp(n, exp(0.4 * x))
  t1 <- (1.4 * rexp(n) * exp(-0.2 * x))^(1 / 1.4)
  time <- pmin(t2, t1, rexp(n, 0.3))
  cause <- 2 * (time == t2) + (time == t1)
  a <- rexp(n, 1 + cause)
  cause[cause > 0 & runif(n) > plogis(1 + time - 2 * x + a)] <- NA
  data.frame(time, cause, x, a)
}

ipwcc <- function(d) {
  d$known <- !is.na(d$cause)
  failed <- !d$known | d$cause > 0
  d$weight <- 1
  d$weight[failed] <- 1 / fitted(glm(known ~ time + x + a, binomial, d[failed, ]))
  coxph(Surv(time, cause == 2) ~ x, d[d$known, ], weights = weight, robust = TRUE, ties = "breslow")
}

set.seed(0)
seconds <- system.time(for (r in 1:500) ipwcc(generate(500)))[["elapsed"]]
cat(format(c(seconds, coef(ipwcc(read.csv(commandArgs(TRUE)[1])))), digits = 15))
