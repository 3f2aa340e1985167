# The functions of study.yaml. Editing one runs only that one again.

# One sample, of any type. R's generator is set before each call, so every replicate can be repeated.
draw <- function(n, outliers, centre) {
  scale <- ifelse(runif(n) < outliers, 5, 1)
  rnorm(n, centre, scale)
}

# With `estimate`, `se` and `df`, leaveout makes the t interval. You may return `low` and `high` instead.
plain_mean <- function(data) {
  n <- length(data)
  list(estimate = mean(data), se = sd(data) / sqrt(n), df = n - 1)
}

# Tukey and McLaughlin's standard error, from the winsorized values.
trimmed_mean <- function(data, trim) {
  n <- length(data)
  cut <- floor(trim * n)
  kept <- sort(data)[(cut + 1):(n - cut)]
  winsorized <- pmin(pmax(data, min(kept)), max(kept))
  se <- sd(winsorized) / (length(kept) / n * sqrt(n))
  list(estimate = mean(kept), se = se, df = length(kept) - 1)
}
