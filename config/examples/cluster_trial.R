# A trial that treats half of its clusters, to no effect. `icc` is the share of the variance between clusters.
draw <- function(clusters, people, icc) {
  g <- rep(seq_len(clusters), each = people)
  y <- rnorm(clusters, 0, sqrt(icc))[g] + rnorm(length(g), 0, sqrt(1 - icc))
  data.frame(g = factor(g), treated = g %% 2, y = y)
}

ignoring_clusters <- function(data) {
  fit <- summary(lm(y ~ treated, data))$coefficients
  list(estimate = fit["treated", 1], se = fit["treated", 2], df = nrow(data) - 2)
}

# lme4 gives no degrees of freedom, so this has a normal interval.
mixed <- function(data) {
  fit <- lme4::lmer(y ~ treated + (1 | g), data)
  table <- summary(fit)$coefficients
  list(estimate = table["treated", 1], se = table["treated", 2], singular = lme4::isSingular(fit))
}
