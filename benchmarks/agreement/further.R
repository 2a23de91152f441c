# Random slopes, crossed and nested terms, series, generalised mixed models and the other families.
# R gives each one's log-likelihood and linear predictor, and for a normal mixed model that of REML.

MIXED <- c("slopes", "uncorrelated", "crossed", "nested", "series", "generalised")
FURTHER <- c(MIXED, "t", "lognormal", "weibull", "beta", "beta_binomial", "ordinal")

# With what R's data sets lack: each row's place in its cluster, a share, or a count's failures.
with_columns_for <- function(kind, d) {
  if (kind %in% MIXED) {
    if (!length(clusters <- having(d, is_cluster)) || nrow(d) > 200) return(NULL)
    names(d)[names(d) == pick(clusters)] <- "cluster"
    if (kind == "series") d$visit <- ave(seq_len(nrow(d)), d$cluster, FUN = seq_along)
  }
  if (kind %in% c("beta", "beta_binomial")) {
    if (!length(some <- having(d, if (kind == "beta") is_positive else is_count))) return(NULL)
    y <- d[[name <- pick(some)]]
    d[[name]] <- NULL
    if (kind == "beta") d$share <- signif(y / (y + median(y, TRUE)), 6)
    else d[c("hits", "misses")] <- list(y, max(y, na.rm = TRUE) + 1 - y)
  }
  d
}

a_further_analysis <- function(kind, d) {
  family <- if (kind == "generalised") pick(c("poisson", "binomial", "negative_binomial"))
            else if (kind %in% MIXED) "normal" else kind
  case <- an_analysis(d[!names(d) %in% c("cluster", "visit", "misses")], family)
  stopifnot(is.null(case$weights), is.null(case$group), kind != "beta" || case$response == "share",
            kind != "beta_binomial" || case$response == "hits")
  other <- switch(kind,
    slopes = , uncorrelated = pick(intersect(case$used, having(d, is_measured))),
    crossed = , nested = pick(setdiff(having(d, function(x) is.factor(x) && distinct(x) %in% 2:40),
                                      c(case$columns, "cluster"))),
    series = "visit", beta_binomial = "misses")
  case$random <- switch(kind,
    slopes = sprintf("+ (%s | cluster)", other), uncorrelated = sprintf("+ (%s || cluster)", other),
    crossed = sprintf("+ (1 | cluster) + (1 | %s)", other), nested = sprintf("+ (1 | cluster/%s)", other),
    series = "+ ar1(visit | cluster)", generalised = "+ (1 | cluster)", "")
  case$columns <- unique(c(case$columns, other, if (kind %in% MIXED) "cluster"))
  if (kind == "beta_binomial") case$response <- "cbind(hits, misses)"
  case
}

best_of <- function(fits) fits[[which.max(vapply(fits, function(x) as.numeric(logLik(x)), 0))]]

# lmer often stops short, or on a lower peak, so it gets several starts.
by_lmer <- function(formula, d, reml) {
  settings <- lmerControl("bobyqa", check.conv.singular = "ignore", check.scaleX = "ignore")
  from <- function(start) do.call(lmer, list(formula, d, reml, settings, start))
  first <- from(NULL)
  variances <- getME(first, "lower") == 0
  best_of(c(first, lapply(c(0.03, 10), function(size) from(size * variances))))
}

by_tmb <- function(formula, d, family, start = NULL) {
  glmmTMB::glmmTMB(formula, d, family, start = start)
}

# Student's t has no package here: optim climbs from least squares, and from a resistant line.
by_optim <- function(X, y) {
  Q <- qr.Q(qr(X)) * sqrt(nrow(X))
  z <- y / sd(y)
  loglik <- function(p) sum(dt((z - Q %*% p[-(1:2)]) / exp(p[1]), exp(p[2]), log = TRUE) - p[1])
  fits <- lapply(list(lm(z ~ 0 + Q), MASS::rlm(Q, z, method = "MM", maxit = 200)), function(line)
    optim(c(log(mad(resid(line))), 1, coef(line)), loglik, method = "BFGS",
          control = list(fnscale = -1, reltol = 1e-14, maxit = 1000)))
  best <- fits[[which.max(vapply(fits, function(x) x$value, 0))]]
  stopifnot(best$convergence == 0, best$par[2] > 0, best$par[2] < log(50))
  list(loglik = best$value - length(y) * log(sd(y)), predictor = c(Q %*% best$par[-(1:2)]) * sd(y))
}

further_answers <- function(case, d) {
  d <- droplevels(na.omit(d[case$columns]))
  layout <- terms(as.formula(paste("~", case$fixed)))
  X <- model.matrix(layout, model.frame(layout, d, drop.unused.levels = TRUE))
  stopifnot(qr(X)$rank == ncol(X), nrow(X) > 4 * ncol(X), !grepl("offset", case$fixed))
  if (case$family == "ordinal") {
    stopifnot(colnames(X)[1] == "(Intercept)")
    X <- X[, -1, drop = FALSE]
  }
  seconds <- system.time(found <- further_fit(case, d, X), FALSE)[["elapsed"]]
  stopifnot(is.finite(found$loglik))
  c(found, list(X = X, rank = ncol(X), seconds = seconds))
}

further_fit <- function(case, d, X) {
  y <- d[[case$response]]
  if (case$family == "t") return(by_optim(X, y))
  # Orthogonal columns spare R's optimisers the covariates' units.
  d$Q <- Q <- qr.Q(qr(X)) * sqrt(nrow(X))
  of <- function(left, right = "") as.formula(paste(left, "~ 0 + Q", right))
  answer <- function(fit, beta, ...) {
    predictor <- c(Q %*% beta)
    stopifnot(case$family %in% c("normal", "lognormal", "weibull") || max(abs(predictor)) < 12)
    list(loglik = as.numeric(logLik(fit)), predictor = predictor, ...)
  }
  if (case$family %in% c("lognormal", "weibull")) {
    fit <- survival::survreg(survival::Surv(y) ~ 0 + Q, dist = case$family)
    return(answer(fit, coef(fit)))
  }
  if (case$family == "ordinal") {
    fit <- MASS::polr(factor(y) ~ Q, control = list(reltol = 1e-14, maxit = 1000))
    return(answer(fit, coef(fit)))
  }
  if (grepl("ar1", case$random)) {
    d$visit <- factor(d$visit, seq_len(max(d$visit)))
    stopifnot(all(table(d$visit) > 0))
    spread <- log(sigma(lm(y ~ 0 + Q)))
    from <- function(rho) by_tmb(of(case$response, "+ ar1(0 + visit | cluster)"), d, gaussian(),
      list(beta = c(crossprod(Q, y)) / nrow(Q), theta = c(spread, rho), betad = 2 * spread))
    fit <- best_of(lapply(c(-1, 0.5, 3), from))
    # It cannot reach a variance of 0, or a correlation of 1.
    theta <- fit$fit$par[names(fit$fit$par) == "theta"]
    stopifnot(min(log(sigma(fit)), theta[1]) > spread - 3, abs(theta[2]) < 20)
    return(answer(fit, fixef(fit)$cond))
  }
  if (case$family == "normal") {
    fit <- by_lmer(of(case$response, case$random), d, FALSE)
    own <- as.formula(paste(case$response, "~", case$fixed, case$random))
    stopifnot(sigma(fit) > 1e-4 * sd(y))
    return(answer(fit, fixef(fit), restricted = as.numeric(logLik(by_lmer(own, d, TRUE)))))
  }
  family <- switch(case$family, poisson = poisson(), binomial = binomial(), beta = glmmTMB::beta_family(),
                   negative_binomial = glmmTMB::nbinom2(), beta_binomial = glmmTMB::betabinomial())
  if (case$family == "binomial") d[[case$response]] <- as.numeric(factor(y)) - 1
  fit <- by_tmb(of(case$response, case$random), d, family)
  stopifnot(sigma(fit) < 1e4)  # on its way to infinity
  answer(fit, fixef(fit)$cond, successes = if (case$family == "binomial") d[[case$response]])
}
