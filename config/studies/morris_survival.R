library(survival)

# Weibull times with the hazard 0.1 * gamma * t^(gamma - 1) * exp(log_hazard_ratio * x), censored at 5.
draw <- function(n, gamma, log_hazard_ratio) {
  x <- rbinom(n, 1, 0.5)
  time <- (rexp(n) / (0.1 * exp(log_hazard_ratio * x)))^(1 / gamma)
  data.frame(x = x, time = pmin(time, 5), died = time <= 5)
}

# survreg models log time. The log hazard ratio is minus its slope over its scale; the se is by the delta method.
parametric <- function(data, distribution) {
  fit <- survreg(Surv(time, died) ~ x, data, dist = distribution)
  estimate <- -coef(fit)[["x"]] / fit$scale
  gradient <- c(0, -1 / fit$scale, if (distribution == "weibull") -estimate)
  list(estimate = estimate, se = sqrt(gradient %*% vcov(fit) %*% gradient))
}

cox <- function(data) {
  fit <- coxph(Surv(time, died) ~ x, data)
  list(estimate = coef(fit), se = sqrt(vcov(fit)))
}
