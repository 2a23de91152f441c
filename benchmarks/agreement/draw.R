# Draw analyses of R's own data sets at random, and write each one's data and R's answers.
# Rscript agreement.R FOLDER SEED COUNT
suppressMessages({library(splines); library(lme4); library(emmeans); library(car); library(jsonlite)})
arguments <- commandArgs(TRUE)
folder <- arguments[1]
invisible(Sys.setlocale("LC_COLLATE", "C"))  # hola sorts a file's levels by code point
options(contrasts = c("contr.treatment", "contr.treatment"))  # and codes ordered factors plainly
emm_options(msg.interaction = FALSE, msg.nesting = FALSE, cov.keep = character(0))

catalogue <- function() {
  found <- list()
  for (package in c("datasets", "MASS", "boot", "carData", "survival", "nlme", "lme4", "emmeans")) {
    for (name in grep(" ", data(package = package)$results[, "Item"], value = TRUE, invert = TRUE)) {
      data(list = name, package = package, envir = place <- new.env())
      set <- place[[name]]
      if (is.data.frame(set) && nrow(set) >= 24 && nrow(set) <= 500 && ncol(set) >= 3 &&
          all(vapply(set, function(x) is.null(dim(x)), TRUE)))
        found[[paste0(package, "::", name)]] <- as.data.frame(as.list(set))
    }
  }
  found
}

pick <- function(x) x[[sample.int(length(x), 1)]]
sometimes <- function(chance) runif(1) < chance
distinct <- function(x) length(unique(na.omit(x)))
having <- function(d, test) names(d)[vapply(d, function(x) isTRUE(test(na.omit(x))), TRUE)]
is_measured <- function(x) is.numeric(x) && distinct(x) > 7
is_positive <- function(x) is_measured(x) && all(x > 0)
is_count <- function(x) is.numeric(x) && distinct(x) > 3 && all(x >= 0 & x < 500 & x %% 1 == 0)
is_binary <- function(x) distinct(x) == 2 && min(table(x)) > 7 && (!is.numeric(x) || all(x %in% 0:1))
is_grouping <- function(x) distinct(x) %in% 2:4 && min(table(as.character(x))) > 3
is_cluster <- function(x) is.factor(x) && distinct(x) %in% 5:40 && distinct(x) < length(x) / 3

a_term <- function(name, x) {
  forms <- if (is_measured(x)) {
    c("@", "@", "@", "poly(@, 2)", "ns(@, 2)", "scale(@)", "I(@ - mean(@))", "I(@^2)", "cut(@, 2)",
      "I(@ > median(@))", "pmin(@, median(@))", "ifelse(@ > mean(@), 1, 0)", "bs(@, df = 3)",
      "I((@ > quantile(@, 0.3)) + (@ > quantile(@, 0.7)))", "scale(@, scale = FALSE)",
      if (all(x > 0, na.rm = TRUE)) c("log(@)", "sqrt(@)", "log1p(@)", "I(1 / @)", "log(@, 2)"))
  } else if (is.numeric(x)) {
    c("@", "factor(@)", "factor(@)", "as.factor(@)", "I(@ %% 2)", "relevel(factor(@), 2)")
  } else {
    level <- as.character(pick(na.omit(x)))
    c("@", "@", "@", "@", "factor(@)", sprintf('relevel(factor(@), ref = "%s")', level),
      sprintf('I(@ == "%s")', level), sprintf('I(@ %%in%% c("%s"))', level))
  }
  gsub("@", name, pick(forms), fixed = TRUE)
}

an_analysis <- function(d) {
  family <- pick(c("normal", "normal", "normal", "gamma", "poisson", "negative_binomial", "binomial"))
  suits <- switch(family, normal = is_measured, gamma = is_positive, binomial = is_binary, is_count)
  response <- pick(having(d, suits))
  others <- d[names(d) != response]
  usable <- union(having(others, is_measured), having(others, is_grouping))
  used <- usable[sample.int(length(usable), min(length(usable), pick(c(1, 2, 2, 2, 3))))]
  terms <- vapply(used, function(name) a_term(name, d[[name]]), "")
  shapes <- list("%s", c("%s + %s", "%s + %s", "%s * %s", "%s / %s", "%s:%s", "(%s + %s)^2"),
                 c("%s + %s + %s", "%s * %s + %s", "%s + %s:%s"))
  fixed <- do.call(sprintf, c(pick(shapes[[length(terms)]]), as.list(unname(terms))))
  if (sometimes(0.1)) fixed <- sprintf(pick(c("0 + %s", "%s - 1")), fixed)
  spare <- others[setdiff(names(others), used)]
  some <- function(test, chance) if (length(x <- having(spare, test)) && sometimes(chance)) pick(x)
  exposure <- if (family == "poisson") some(is_positive, 0.5)
  if (length(exposure)) fixed <- sprintf("%s + offset(log(%s))", fixed, exposure)
  group <- if (family == "normal") some(is_cluster, 0.6)
  weights <- if (family == "normal" && is.null(group)) some(is_positive, 0.25)
  list(family = family, response = response, fixed = fixed, group = group, weights = weights,
       used = used, columns = c(response, used, exposure, group, weights))
}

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
further <- function(case, d, fit) {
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
  found <- c(found, further(case, d, whole$fit))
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

sets <- catalogue()
set.seed(as.integer(arguments[2]))
done <- 0
while (done < as.integer(arguments[3])) {
  name <- pick(names(sets))
  path <- file.path(folder, done + 1)
  d <- sets[[name]]
  if (sometimes(0.3)) for (k in seq_along(d)) d[sample(nrow(d), 1), k] <- NA
  write.csv(d, paste0(path, ".csv"), row.names = FALSE, na = pick(c("NA", "")))
  # Half of the cases are files, whose types both sides guess. The rest are frames with R's types.
  declared <- sometimes(0.5)
  d <- if (declared) as.data.frame(lapply(d, function(x) if (is.character(x)) factor(x) else x))
       else read.csv(paste0(path, ".csv"), stringsAsFactors = TRUE, na.strings = c("NA", ""))
  # A draw that the data do not allow, or at which R itself fails or warns, is drawn again.
  case <- tryCatch({
    case <- an_analysis(d)
    levels <- if (declared) lapply(d[having(d, is.factor)], function(x) I(levels(x)))
    c(case, suppressMessages(answers(case, d)), list(set = name, declared = declared, levels = levels))
  }, error = function(e) NULL, warning = function(w) NULL)
  if (is.null(case)) next
  write_json(Filter(length, case), paste0(path, ".json"), digits = NA, auto_unbox = TRUE)
  done <- done + 1
}
