# Draw analyses of R's own data sets at random, and write each one's data and R's answers.
# Rscript draw.R FOLDER SEED COUNT SHARE, where that share of the cases is from further.R.
suppressMessages({library(splines); library(lme4); library(emmeans); library(car); library(jsonlite)})
invisible(suppressWarnings(loadNamespace("glmmTMB")))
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
is_rating <- function(x) is.numeric(x) && distinct(x) %in% 3:6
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

PLAIN <- c("normal", "normal", "normal", "gamma", "poisson", "negative_binomial", "binomial")

an_analysis <- function(d, family = pick(PLAIN)) {
  suits <- switch(family, normal = , t = is_measured, binomial = is_binary, ordinal = is_rating,
                  poisson = , negative_binomial = , beta_binomial = is_count, is_positive)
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
       random = sprintf("+ (1 | %s)", group), used = I(used), columns = c(response, used, exposure, group, weights))
}

source("plain.R")
source("further.R")

sets <- catalogue()
set.seed(as.integer(arguments[2]))
done <- 0
share <- as.numeric(arguments[4])
kind <- NULL
while (done < as.integer(arguments[3])) {
  # The kind is kept until a data set allows it, so that none is rare.
  if (is.null(kind)) kind <- if (share > 0 && sometimes(share)) pick(FURTHER) else "plain"
  name <- pick(names(sets))
  path <- file.path(folder, done + 1)
  d <- with_columns_for(kind, sets[[name]])
  if (is.null(d)) next
  if (sometimes(0.3)) for (k in seq_along(d)) d[sample(nrow(d), 1), k] <- NA
  write.csv(d, paste0(path, ".csv"), row.names = FALSE, na = pick(c("NA", "")))
  # Half of the cases are files, whose types both sides guess. The rest are frames with R's types.
  declared <- sometimes(0.5)
  d <- if (declared) as.data.frame(lapply(d, function(x) if (is.character(x)) factor(x) else x))
       else read.csv(paste0(path, ".csv"), stringsAsFactors = TRUE, na.strings = c("NA", ""))
  # A draw that the data do not allow, or at which R itself fails or warns, is drawn again.
  case <- tryCatch({
    case <- if (kind == "plain") an_analysis(d) else a_further_analysis(kind, d)
    found <- suppressMessages(if (kind == "plain") answers(case, d) else further_answers(case, d))
    case$group <- NULL
    levels <- if (declared) lapply(d[having(d, is.factor)], function(x) I(levels(x)))
    c(case, found, list(set = name, declared = declared, levels = levels))
  }, error = function(e) NULL, warning = function(w) NULL)
  if (is.null(case)) next
  write_json(Filter(length, case), paste0(path, ".json"), digits = NA, auto_unbox = TRUE)
  done <- done + 1
  kind <- NULL
}
