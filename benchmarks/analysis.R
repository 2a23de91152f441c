# The same analysis as analysis.py's, by R's usual tools: Rscript analysis.R FILE FORMULA FAMILY FACTOR
# The intervals of the parameters are by the profile, and all the rest is of the first order.
asked <- setNames(as.list(commandArgs(TRUE)[1:4]), c("file", "formula", "family", "factor"))
rows <- read.csv(asked$file, stringsAsFactors = TRUE)
model <- as.formula(asked$formula)
kind <- paste0(if (grepl("|", asked$formula, fixed = TRUE)) "mixed ", asked$family)
library(splines)
if (kind == "ordinal") rows[[all.vars(model)[1]]] <- ordered(rows[[all.vars(model)[1]]])

suppressWarnings(suppressMessages({
  # glmmTMB serves for the counts, since its profiles are far quicker than glmer's.
  fit <- switch(kind,
    "normal" = glm(model, gaussian, rows),
    "binomial" = glm(model, binomial, rows),
    "ordinal" = MASS::polr(model, rows, Hess = TRUE),
    "mixed normal" = lme4::lmer(model, rows, REML = FALSE),
    "mixed zero_inflated" = glmmTMB::glmmTMB(model, rows, glmmTMB::nbinom2, ziformula = ~1),
    glmmTMB::glmmTMB(model, rows, asked$family))
  print(summary(fit))
  try(print(if (inherits(fit, "glmmTMB")) confint(fit, method = "profile") else confint(fit)))
  print(car::Anova(fit))
  if (!is.na(asked$factor) && nzchar(asked$factor)) {
    margins <- emmeans::emmeans(fit, asked$factor, type = "response", lmer.df = "satterthwaite")
    print(margins)
    print(pairs(margins, adjust = "holm"))
  }
  print(predict(fit, rows[c(1, 10, 20), ]))
}))
cat(sprintf("\n%.4f\n", logLik(fit)))
