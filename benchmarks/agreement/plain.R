# R's answers for a generalised linear model, or for a normal one with a random intercept.

# The fit of some formula, with its log-likelihood at the ML estimate of any second parameter.
fitted_to <- function(right, case, d) {
  random <- if (length(case$group)) sprintf("+ (1 | %s)", case$group)
  formula <- as.formula(paste(case$response, "~", right, random))
  w <- if (length(case$weights)) d[[case$weights]]
  tight <- glm.control(1e-12, 200)
  fit <- if (length(random)) {
    settings <- lmerControl("bobyqa", check.conv.singular = "ignore", check.scaleX = "ignore")
    mixed <- do.call(lmer, list(formula, d, REML = FALSE, control = settings))
    plain <- lm(nobars(formula), d)  # lmer can stop on a lower peak than that at a variance of 0
    if (logLik(plain) > logLik(mixed)) plain else mixed
  } else switch(case$family,
    normal = do.call(lm, list(formula, d, weights = w)),
    gamma = glm(formula, Gamma("log"), d, control = tight),
    negative_binomial = MASS::glm.nb(formula, d, control = glm.control(1e-10, 200)),
    glm(formula, case$family, d, control = tight))
  loglik <- as.numeric(logLik(fit))
  if (case$family == "gamma") {
    shape <- MASS::gamma.shape(fit, it.lim = 100, eps.max = 1e-9)$alpha
    loglik <- sum(dgamma(fit$y, shape, shape / fitted(fit), log = TRUE))
  }
  if (case$family == "negative_binomial")  # glm.nb's own sum loses every digit at a huge size
    loglik <- sum(dnbinom(fit$y, fit$theta, mu = fitted(fit), log = TRUE))
  list(fit = fit, loglik = loglik)
}

# Each term's likelihood ratio, in the model that lacks the interactions which contain it. hola keeps
# those in a model that has a dispersion, so there such a term is left out here.
ratios <- function(case, d, X, layout, offset) {
  inside <- attr(layout, "factors") > 0
  loglik <- function(without) {
    some <- X[, !attr(X, "assign") %in% without, drop = FALSE]
    d$X. <- some[, with(qr(some), pivot[seq_len(rank)]), drop = FALSE]
    d$offset. <- offset
    right <- paste(if (ncol(d$X.)) "0 + X." else "0", if (any(offset != 0)) "+ offset(offset.)")
    fitted_to(right, case, d)$loglik
  }
  found <- vapply(seq_len(ncol(inside)), function(k) {
    above <- setdiff(which(colSums(inside[inside[, k], , drop = FALSE]) == sum(inside[, k])), k)
    # With no coefficient left, glm.nb stops far from the dispersion's estimate.
    if (case$family == "negative_binomial" && all(attr(X, "assign") %in% c(above, k))) return(NA_real_)
    if (length(above) && !case$family %in% c("poisson", "binomial")) return(NA_real_)
    2 * (loglik(above) - loglik(c(above, k)))
  }, 0)
  found[!is.na(found)]
}

# A normal linear model's t and F tests.
exact <- function(case, d, fit) {
  first <- function(kind) suppressWarnings(predict(fit, interval = kind))[1, 2:3]
  found <- list(coefficients = coef(summary(fit))[, 4], ends = c(na.omit(confint(fit))),
                prediction = first("confidence"))
  if (is.null(case$weights)) found$observation <- first("prediction")
  if (!anyNA(coef(fit)) && attr(terms(fit), "intercept")) {
    of_terms <- function(table) table[!rownames(table) %in% c("(Intercept)", "Residuals"), 4]
    summed <- update(fit, data = d, contrasts = lapply(fit$contrasts, function(x) "contr.sum"))
    found <- c(found, list(type_2 = of_terms(Anova(fit)), type_3 = of_terms(Anova(summed, type = 3))))
  }
  found
}

# What is given the effects, by REML, on another scale, or for a new observation.
on_other_scales <- function(case, d, fit) {
  if (inherits(fit, "merMod")) {
    list(within = unname(fitted(fit)), deviations = as.data.frame(VarCorr(fit))$sdcor,
         restricted = as.numeric(logLik(update(fit, REML = TRUE))))
  } else if (case$family != "normal") {
    list(exponentials = I(unname(exp(na.omit(coef(fit)[names(coef(fit)) != "(Intercept)"])))))
  }
}

answers <- function(case, d) {
  d <- droplevels(na.omit(d[case$columns]))  # as in hola, mean(x) is then that of the rows in use
  layout <- terms(as.formula(paste("~", case$fixed)))
  frame <- model.frame(layout, d, drop.unused.levels = TRUE)
  X <- model.matrix(layout, frame)
  found <- list(X = X, rank = qr(X)$rank)
  stopifnot(found$rank < nrow(X))
  offset <- if (is.null(model.offset(frame))) rep(0, nrow(d)) else model.offset(frame)
  seconds <- system.time(whole <- fitted_to(case$fixed, case, d), FALSE)[["elapsed"]]
  mean <- if (length(case$group)) predict(whole$fit, re.form = NA) else fitted(whole$fit)
  stopifnot(case$family == "normal" || min(mean) > 1e-6, case$family != "binomial" || max(mean) < 1 - 1e-6)
  stopifnot(case$family != "normal" || sigma(whole$fit) > 1e-8 * sd(d[[case$response]]))
  found <- c(found, list(loglik = whole$loglik, seconds = seconds, predictions = unname(mean),
                         ratios = I(ratios(case, d, X, layout, offset))))
  if (case$family == "binomial") found$successes <- unname(whole$fit$y)
  found <- c(found, on_other_scales(case, d, whole$fit))
  linear <- case$family == "normal" && is.null(case$group)
  if (linear) found$exact <- exact(case, d, whole$fit)
  # R works a summary such as mean(x) out afresh on the grid of the means, where hola keeps it.
  factors <- intersect(having(d[case$used], is.factor), attr(layout, "term.labels"))
  if (length(factors) && !grepl("mean|median|quantile|cut|relevel|offset|/|:", case$fixed)) {
    grid <- emmeans(whole$fit, factors[1], data = d, nesting = NULL, lmer.df = "asymptotic")
    table <- summary(grid, type = "response")
    stopifnot(!anyNA(table[[2]]))
    found <- c(found, list(factor = factors[1], means = as.list(setNames(table[[2]], table[[1]]))))
    if (case$family %in% c("poisson", "binomial"))  # whose standard errors are hola's
      found$tukey <- I(summary(pairs(grid), adjust = "mvt")$p.value)
    if (linear) {
      precisely <- mvtnorm::GenzBretz(1e6, 1e-5)
      against <- contrast(grid, "trt.vs.ctrl1")
      dunnett <- sapply(abs(summary(against)$t.ratio), function(t) 1 - mvtnorm::pmvt(
        -t, rep(t, nrow(table) - 1), df = table$df[1], sigma = cov2cor(vcov(against)), algorithm = precisely))
      found$exact <- c(found$exact, list(means = c(table$lower.CL, table$upper.CL), dunnett = dunnett,
                                         tukey = summary(pairs(grid))$p.value))
    }
    measured <- having(d[case$used], is_measured)
    if (length(measured) && !grepl("ifelse|pmin|>|%", case$fixed)) {
      trends <- emtrends(whole$fit, factors[1], var = measured[1], data = d, nesting = NULL,
                         delta.var = 1e-6 * sd(d[[measured[1]]]), lmer.df = "asymptotic")
      found <- c(found, list(covariate = measured[1], slopes = I(summary(trends)[[2]])))
    }
  }
  if (linear) found$exact <- lapply(found$exact, function(x) I(unname(x)))
  found
}
